"""The graph that a command names: files, folders and public data sets."""

from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

from torch_polo.cli.console import note
from torch_polo.datasets.registry import DATASETS, dataset_name, load_dataset
from torch_polo.io import Dataset, read_dataset, read_queries

_FILE_OPTIONS = ("columns", "header", "sep", "encoding", "skip_bad_rows", "format", "sheet")


class Source(NamedTuple):
    """A data set, and the rules that come with it."""

    dataset: Dataset
    rules: Any  # a path, a rule set or None


def file_options(args: Namespace) -> dict[str, Any]:
    """Returns the readers' options for the flags that the user gave."""
    options = {name: getattr(args, name, None) for name in _FILE_OPTIONS}
    options["relation"] = getattr(args, "relation_name", None)
    return {name: value for name, value in options.items() if value is not None}


def read_names(path: str | None, encoding: str | None) -> list[str] | None:
    """Reads a list of nodes, if one is given."""
    if path is None:
        return None
    return [query.source for query in read_queries(path, encoding=encoding)]


def is_model(path: Path) -> bool:
    """Returns whether a file starts as safetensors does: a header's length, then its JSON."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(9)[5:] == b"\0\0\0{"


def load_source(args: Namespace) -> Source:
    """Reads the sources, and says on stderr how they were understood."""
    source = read_source(args)
    for line in source.dataset.understood():
        note(args, line)
    return source


def read_source(args: Namespace) -> Source:
    """Reads the sources as one graph. The first folder or data set gives the target and rules."""
    words = [args.source, *args.more]
    names = {word: _as_dataset(word, args.root) for word in words}
    if args.root is not None and not any(names.values()):
        raise ValueError(f"--root is for the data sets {', '.join(DATASETS)}; leave it out")
    options = file_options(args) | {"node_columns": args.node_columns, "features": args.features}
    if args.features == [""]:
        options["features"] = []
    if args.type_separator is not None:
        options["type_separator"] = args.type_separator or None
    files = [word for word, name in names.items() if name is None and not Path(word).is_dir()]

    sources, nodes = [], None if files else args.nodes
    for word, name in names.items():
        if name is not None:
            note(args, f"Loading {name}")
            named = load_dataset(name, args.root, nodes)
            sources.append(Source(named.to_triples(), named.rules))
        elif word not in files:
            dataset = read_dataset(word, nodes, **options)
            sources.append(Source(dataset, dataset.rules))
    # Beside a data set, each file is matched to its nodes; else they type each other's nodes.
    for group in files if sources or len(files) < 2 else [files]:
        sources.append(Source(read_dataset(group, args.nodes, **options), None))
    if len(sources) == 1:
        return sources[0]
    from torch_polo.datasets.merging import merge  # one source needs no torch

    return Source(merge([source.dataset for source in sources]), sources[0].rules)


def _as_dataset(word: str, root: str | None) -> str | None:
    """Returns the data set that a word means. A file or folder that exists goes before it."""
    name, path = dataset_name(word), Path(word)
    if name is not None and (root is not None or not path.exists()):
        return name
    if not path.exists() and not path.suffix:
        raise FileNotFoundError(
            f"{word!r} is no file, folder or data set; the data sets are {', '.join(DATASETS)}"
        )
    if is_model(path):
        raise ValueError(f"{word} is a model; give the edge file or folder of a graph")
    return None
