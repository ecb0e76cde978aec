"""The data sets that are known by name. Listing them does not import torch."""

import os
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch_polo.datasets.base import LinkDataset

DATASETS: dict[str, "str | type[LinkDataset]"] = {
    "hetionet": "torch_polo.datasets.hetionet:Hetionet",
    "fb15k-237": "torch_polo.datasets.benchmarks:FB15k237",
    "wn18rr": "torch_polo.datasets.benchmarks:WN18RR",
    "toy": "torch_polo.datasets.toy_drugs:ToyDrugs",
}


def register_dataset(name: str, dataset: "str | type[LinkDataset]") -> None:
    """Makes a data set known to `load_dataset`, and to a command line run in this process.

    Args:
        name: A name that no data set has yet.
        dataset: A subclass of `LinkDataset`, or its place as `"module:Class"`.
    """
    if (taken := dataset_name(name)) is not None:
        raise ValueError(f"there is already a data set called {taken!r}; choose another name")
    DATASETS[name] = dataset


def dataset_name(word: str) -> str | None:
    """Returns the key of `DATASETS` that a word spells, whatever its case, `-` and `_`."""
    return {_letters(name): name for name in DATASETS}.get(_letters(word))


def load_dataset(
    name: str, root: str | os.PathLike[str] | None = None, nodes: list[str] | None = None
) -> "LinkDataset":
    """Returns a data set by its name. Files that `root` lacks are downloaded.

    Args:
        name: `"hetionet"`, `"fb15k-237"`, `"wn18rr"`, `"toy"`, or one that was registered.
        root: Its folder. The default is `data/<name>`.
        nodes: Node files, for a data set with no names of its own.

    Example:
        >>> load_dataset("toy").target
        'treats'
    """
    if (key := dataset_name(name)) is None:
        raise ValueError(f"unknown data set {name!r}; the data sets are {', '.join(DATASETS)}")
    entry = DATASETS[key]
    kind = resolve_name(entry) if isinstance(entry, str) else entry
    return kind.open(Path(root or Path("data", key)), nodes)


def _letters(word: str) -> str:
    return word.lower().replace("-", "").replace("_", "")
