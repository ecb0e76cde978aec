"""``torch-polo cross-validate``."""

from argparse import Namespace

from torch_polo.cli.console import note, show
from torch_polo.cli.fit import chosen_rules
from torch_polo.cli.model_options import model_options
from torch_polo.cli.sources import load_source
from torch_polo.datasets.splits import Split, without_splits
from torch_polo.graph import Graph
from torch_polo.graph.splitting import target_ids
from torch_polo.model.cross_validation import cross_validate


def run(args: Namespace) -> None:
    options = model_options(args)
    dataset, rules = load_source(args)
    graph = Graph.from_data(dataset.data, args.symmetric)
    targets = target_ids(graph.schema, args.target or dataset.target or None)
    own = Split(dataset.val or [], dataset.test or [])
    if any(own):
        graph = without_splits(graph, targets, own)
        note(args, "The source's own validation and test edges stay out of every fold")
    metrics = cross_validate(
        graph,
        targets,
        folds=args.folds,
        by=args.by,
        direction=args.direction,
        known=[part for part in own if part],
        seed=args.seed,
        max_time=args.max_time,
        max_steps=args.max_steps,
        progress=not args.quiet,
        rules=chosen_rules(args, rules),
        **options,
    )
    values = metrics.to_dict() | {"folds": args.folds, "by": args.by}
    show(args, metrics, values, metrics.to_frame())
