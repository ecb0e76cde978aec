"""``torch-polo calibrate``."""

from argparse import Namespace

from torch_polo.cli.console import show
from torch_polo.cli.split import load_split, read_some_edges, save_split
from torch_polo.model import PoLo


def run(args: Namespace) -> None:
    model = PoLo.load(args.model)
    split = load_split(model, args.model)
    val = split.val if args.val is None else read_some_edges(args.val, model, args)
    saved = str(model.calibrate(val or None, progress=not args.quiet).save(args.out))
    if any(split):
        save_split(saved, split)
    show(args, f"Saved {saved}, with probabilities", {"model": saved})
