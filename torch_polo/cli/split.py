"""``torch-polo split``; and the edges that ``fit`` holds out and leaves for ``evaluate``."""

import json
from argparse import Namespace
from pathlib import Path

import pandas as pd

from torch_polo.cli.console import show
from torch_polo.cli.sources import file_options, load_source
from torch_polo.datasets.splits import Split, draw_split, of_targets, without_splits, write_folder
from torch_polo.files import atomic_write
from torch_polo.graph import Graph
from torch_polo.graph.splitting import target_ids
from torch_polo.io import Dataset, read_triples
from torch_polo.io.dataset import Target


def run(args: Namespace) -> None:
    folder = Path(args.folder)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FileExistsError(f"{folder} exists and is not an empty folder; choose another --out")
    dataset = load_source(args).dataset
    graph = Graph.from_data(dataset.data, args.symmetric)
    targets = target_ids(graph.schema, args.target or dataset.target)
    if held := [*(dataset.val or ()), *(dataset.test or ())]:
        graph = graph.with_edges(held, targets=targets)
    split = draw_split(graph, targets, (args.val_share, args.test_share), args.seed, args.by)
    write_folder(folder, graph, targets, *(graph.triples(part) for part in split))
    counts = {
        "train": len(without_splits(graph, targets, split).edges(targets).head),
        "val": len(split.val),
        "test": len(split.test),
    }
    text = "Wrote {}: {train:,} training, {val:,} validation and {test:,} test edges"
    summary = {"folder": str(folder), **{f"num_{part}": n for part, n in counts.items()}}
    show(args, text.format(folder, **counts), summary, pd.DataFrame([summary]))


def hold_out(dataset: Dataset, target: Target, args: Namespace) -> tuple[Graph, Split]:
    """Returns the graph without the validation and test edges of ``fit``, and the targets' ones."""
    graph = Graph.from_data(dataset.data, args.symmetric)
    targets = target_ids(graph.schema, target or None)
    given = Split(
        *(
            own or [] if path is None else read_triples(path, **file_options(args))
            for path, own in ((args.val, dataset.val), (args.test, dataset.test))
        )
    )
    if any(given):
        graph = without_splits(graph, targets, given)
    split = of_targets(graph, given, targets) if target else given
    if any(split):
        if args.split is not None or args.by != "edge":
            flag = "--by" if args.split is None else "--split"
            raise ValueError(
                f"{args.source} already has a split; leave out {flag}, or draw a new one with "
                "torch-polo split"
            )
        return graph, split
    if args.val or args.test:
        raise ValueError("--val and --test hold no edge of the target relation")
    split = draw_split(graph, targets, args.split, args.seed, args.by)
    return without_splits(graph, targets, split), split


def split_path(model: str) -> Path:
    return Path(f"{model}.split.json")


def save_split(model: str, split: Split) -> None:
    with atomic_write(split_path(model)) as temporary:
        temporary.write_text(json.dumps(split._asdict()) + "\n", encoding="ascii")


def load_split(model: str) -> Split:
    """Reads the split that lies beside a model. It is empty if there is no such file."""
    path = split_path(model)
    if not path.exists():
        return Split([], [])
    try:
        parts = json.loads(path.read_bytes())
        return Split(
            *(
                [(h, r if isinstance(r, str) else (r[0], r[1], r[2]), t) for h, r, t in parts[name]]
                for name in Split._fields
            )
        )
    except (ValueError, TypeError, LookupError):
        raise ValueError(
            f"{path} is damaged; delete it and give the test edges as a file"
        ) from None
