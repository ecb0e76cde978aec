"""``torch-polo fit``."""

import time
from argparse import Namespace

from torch_polo.cli.console import note, show
from torch_polo.cli.dispatch import INTERRUPTED
from torch_polo.cli.model_options import model_options
from torch_polo.cli.sources import load_source
from torch_polo.cli.split import hold_out, save_split, split_path
from torch_polo.model import PoLo
from torch_polo.rules import read_rules


def run(args: Namespace) -> int:
    options = model_options(args)
    dataset, rules = load_source(args)
    for line in dataset.understood():
        note(args, line)
    if args.no_rules:
        rules = None
    elif args.rules is not None:
        rules = read_rules(args.rules, encoding=args.encoding) if args.encoding else args.rules
    target = args.target or dataset.target
    data, split = hold_out(dataset, target, args)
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
