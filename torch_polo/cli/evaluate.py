"""``torch-polo evaluate``."""

from argparse import Namespace

from torch_polo.cli.console import show
from torch_polo.cli.predict import load_model
from torch_polo.cli.sources import file_options
from torch_polo.cli.split import load_split, split_path
from torch_polo.io import read_triples


def run(args: Namespace) -> None:
    if args.test is not None and args.on is not None:
        raise ValueError("give either a file of edges or --on, not both")
    model, split = load_model(args), load_split(args.model)
    if args.test is not None:
        edges = read_triples(args.test, **file_options(args))
        if not edges:
            raise ValueError(f"{args.test} holds no edges")
    elif not (edges := split.val if args.on == "val" else split.test):
        raise ValueError(
            f"found no {args.on or 'test'} edges in {split_path(args.model)}; give them as a "
            f"file: torch-polo evaluate {args.model} EDGES"
        )
    known = [*split, *(read_triples(path, **file_options(args)) for path in args.known)]
    metrics = model.evaluate(
        edges,
        known=[part for part in known if part],
        direction=args.direction,
        pruned=args.pruned,
        progress=not args.quiet,
    )
    show(args, metrics, metrics.to_dict(), metrics.to_frame())
