"""``torch-polo calibrate``."""

from argparse import Namespace

from torch_polo.cli.console import show
from torch_polo.cli.sources import file_options
from torch_polo.cli.split import load_split, save_split
from torch_polo.io import read_triples
from torch_polo.model import PoLo


def run(args: Namespace) -> None:
    model, split = PoLo.load(args.model), load_split(args.model)
    val = split.val if args.val is None else read_triples(args.val, **file_options(args))
    if args.val is not None and not val:
        raise ValueError(f"{args.val} holds no edges")
    saved = str(model.calibrate(val or None, progress=not args.quiet).save(args.out))
    if any(split):
        save_split(saved, split)
    show(args, f"Saved {saved}, with probabilities", {"model": saved})
