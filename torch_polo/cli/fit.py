"""``torch-polo fit``."""

import time
from argparse import Namespace
from collections.abc import Sequence
from itertools import compress
from typing import Any

import torch

from torch_polo.cli.console import note, show
from torch_polo.cli.dispatch import INTERRUPTED
from torch_polo.cli.model_options import model_options
from torch_polo.cli.sources import file_options, load_source
from torch_polo.cli.split import Split, draw_split, save_split, split_path
from torch_polo.graph import Graph
from torch_polo.io import Dataset, read_triples
from torch_polo.io.lists import Triple
from torch_polo.model import PoLo
from torch_polo.rules import read_rules


def run(args: Namespace) -> int:
    options = model_options(args)
    dataset, rules = load_source(args)
    if args.no_rules:
        rules = None
    elif args.rules is not None:
        rules = read_rules(args.rules, encoding=args.encoding) if args.encoding else args.rules
    target = args.target or dataset.target
    data, split = _hold_out(dataset, target, args)
    model = PoLo(data, target, rules, symmetric=args.symmetric, seed=args.seed, **options)
    graph = model.graph
    note(
        args,
        f"Fitting on {graph.num_nodes:,} nodes and {graph.num_edges:,} edges, with "
        f"{len(model.rules):,} rules; held out: {len(split.val):,} validation and "
        f"{len(split.test):,} test edges",
    )

    start = time.perf_counter()
    model.fit(
        val=split.val or None,
        max_time=args.max_time,
        max_steps=args.max_steps,
        checkpoint=args.checkpoint,
        progress=not args.quiet,
    )
    seconds = time.perf_counter() - start
    model.save(args.out)
    save_split(args.out, split)

    scores = [record["val_mrr"] for record in model.history if "val_mrr" in record]
    summary = {
        "model": args.out,
        "split": str(split_path(args.out)),
        "targets": [graph.schema.name(rel) for rel in model.targets],
        "num_nodes": graph.num_nodes,
        "num_edges": graph.num_edges,
        "num_rules": len(model.rules),
        "num_val": len(split.val),
        "num_test": len(split.test),
        "val_mrr": max(scores, default=None),
        "seconds": round(seconds, 2),
        "interrupted": model.interrupted,
    }
    quality = f"; best validation MRR {max(scores):.3f}" if scores else ""
    text = f"Saved {args.out} after {seconds:.0f} s{quality}"
    show(args, text, summary, model.history.to_frame())
    return INTERRUPTED if model.interrupted else 0


def _hold_out(dataset: Dataset, target: Any, args: Namespace) -> tuple[Graph, Split]:
    """Returns the validation and test edges of the targets, and the graph without them."""
    graph = Graph.from_data(dataset.data, args.symmetric)
    specs = target if isinstance(target, list) else [target]
    count = graph.schema.num_relations
    targets = [graph.schema.relation(s) % count for s in specs] if target else list(range(count))
    targets = sorted(set(targets))

    given = Split(
        *(
            own or [] if path is None else read_triples(path, **file_options(args))
            for path, own in ((args.val, dataset.val), (args.test, dataset.test))
        )
    )
    split = Split(*(_of_targets(graph, part, targets) for part in given)) if target else given
    if not any(split):
        if args.val or args.test:
            raise ValueError("--val and --test hold no edge of the target relation")
        split = draw_split(graph, targets, args.split, args.seed)
    elif args.split is not None:
        raise ValueError(f"{args.source} already has a split; leave out --split")

    held_out = [*given.val, *given.test, *(() if split is given else split.val + split.test)]
    is_symmetric = torch.tensor([*graph.schema.symmetric, False])[graph.triples(held_out).rel]
    mirrors = [(t, r, h) for h, r, t in compress(held_out, is_symmetric.tolist())]
    network = dataset.network.without(held_out + mirrors)
    if network.num_edges == dataset.network.num_edges:
        return graph, split
    return Graph.from_data(network.to_hetero_data(), schema=graph.schema), split


def _of_targets(graph: Graph, triples: list[Triple], targets: Sequence[int]) -> list[Triple]:
    # Edges of a relation that the graph lacks stay, so that they are reported as misses.
    wanted = torch.isin(graph.triples(triples, targets).rel, torch.tensor([*targets, -1]))
    return list(compress(triples, wanted.tolist()))
