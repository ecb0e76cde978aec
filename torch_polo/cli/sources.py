"""The graph that a command names: a file, a folder or a public data set."""

from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

from torch_polo.cli.console import note
from torch_polo.cli.parser import DATASETS
from torch_polo.io import Dataset, read_dataset

_FILE_OPTIONS = ("columns", "header", "sep", "encoding", "skip_bad_rows", "format")


class Source(NamedTuple):
    dataset: Dataset
    rules: Any  # a path, a rule set or None


def file_options(args: Namespace) -> dict[str, Any]:
    """Returns the readers' options for the flags that the user gave."""
    options = {name: getattr(args, name, None) for name in _FILE_OPTIONS}
    options["relation"] = getattr(args, "relation_name", None)
    return {name: value for name, value in options.items() if value is not None}


def is_model(path: Path) -> bool:
    """Returns whether a file starts as safetensors does: a header's length, then its JSON."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(9)[5:] == b"\0\0\0{"


def load_source(args: Namespace) -> Source:
    """Reads ``args.source``. A file or folder that exists goes before a data set of its name."""
    name = _dataset_name(args.source)
    if name is not None and (args.root is not None or not Path(args.source).exists()):
        from torch_polo.cli.named import load_named

        note(args, f"Loading {name}")
        return Source(*load_named(name, Path(args.root or Path("data", name)), args.nodes))
    if args.root is not None:
        raise ValueError(f"--root is for the data sets {', '.join(DATASETS)}; leave it out")
    if not Path(args.source).exists() and not Path(args.source).suffix:
        raise FileNotFoundError(
            f"{args.source!r} is no file, folder or data set; the data sets are "
            f"{', '.join(DATASETS)}"
        )
    if is_model(Path(args.source)):
        raise ValueError(f"{args.source} is a model; give the edge file or folder of a graph")
    options = file_options(args)
    if args.type_separator is not None:
        options["type_separator"] = args.type_separator or None
    dataset = read_dataset(args.source, args.nodes, node_columns=args.node_columns, **options)
    return Source(dataset, dataset.rules)


def _dataset_name(word: str) -> str | None:
    key = word.lower().replace("-", "").replace("_", "")
    return next((name for name in DATASETS if name.replace("-", "") == key), None)
