"""Hetionet with the split and the rules of the PoLo paper."""

import csv
import os
import sys
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch_geometric.data import HeteroData

from torch_polo.datasets.base import DrugDataset
from torch_polo.datasets.download import download
from torch_polo.graph.name_lists import set_nodes
from torch_polo.io.vocabulary import HETIONET_EDGE_TYPES as EDGE_TYPES
from torch_polo.io.vocabulary import HETIONET_SYMMETRIC as SYMMETRIC
from torch_polo.rules import Rule, RuleSet

_HETIO = "https://github.com/hetio/hetionet/raw/main/hetnet/tsv"
_POLO = (
    "https://raw.githubusercontent.com/liu-yushan/PoLo/"
    "1b8a53a255b8bdb3b8beced84b05b8c8de9651ac/datasets/Hetionet"
)
_MAX_DOWNLOAD_BYTES = 2**28

FILES = {  # name: (folder's address, SHA-256)
    "hetionet-v1.0-nodes.tsv": (
        _HETIO,
        "3ad9eb86c031df8bc7d5efefa6edc93562182eb9a6a71e5129d3f18b9d42c50e",
    ),
    "hetionet-v1.0-edges.sif.gz": (
        _HETIO,
        "611f0411ac666be4e0270e54bbca67407e14720bfc3099311f0f5eec25c5a947",
    ),
    "train.txt": (_POLO, "252a5d9b20a779e3bdeefcdd2a34a8e0e7bee617a0dc49658388a496d09814c1"),
    "dev.txt": (_POLO, "a90c0158a9ea0ebb535a4e5a2cc50dacf6ed96f867c238fdfca7e287ed31b9e1"),
    "test.txt": (_POLO, "3621757b4e06a0016650e8cc7f100161d58a3c24cb2e621aa2ff7fb6a6c49b2d"),
}

_RULES = (
    (0.446, "includes^-1 includes treats"),
    (0.265, "resembles resembles treats"),
    (0.184, "binds associates^-1"),
    (0.182, "resembles treats"),
    (0.169, "palliates palliates^-1 treats"),
    (0.143, "binds binds^-1 treats"),
    (0.058, "causes causes^-1 treats"),
    (0.040, "treats resembles"),
    (0.017, "resembles binds associates^-1"),
    (0.004, "binds expresses^-1 localizes^-1"),
)


class Hetionet(DrugDataset):
    """Hetionet v1.0 (Himmelstein et al., 2017), as the PoLo paper (Liu et al., 2021) uses it.

    The graph has 47,031 nodes of 11 types and 24 edge types. Its 755 `treats` edges are split into
    `train` (483), `val` (121) and `test` (151), and `dataset[0]` holds only the first. `rules` are
    the paper's ten. Abbreviations such as `CtD` work wherever a relation is named.

    Args:
        root: A folder. Files that are neither in it nor in `root/raw` are downloaded to the
            latter. Nothing else is written, so a complete folder may be read-only.
        transform: A function applied to the graph on each access.
        mirror: The address of a folder that serves all five files, used instead of their
            publishers. The same checksums apply.
        log: Whether to report downloads on stderr.

    Example:
        >>> dataset = Hetionet("data/hetionet")  # doctest: +SKIP
        >>> dataset.test.num_edges, len(dataset.rules)  # doctest: +SKIP
        (151, 10)
    """

    def __init__(
        self,
        root: str | os.PathLike[str],
        transform: Callable[[HeteroData], HeteroData] | None = None,
        *,
        mirror: str | None = None,
        log: bool = True,
    ) -> None:
        self.mirror = mirror
        super().__init__(os.fspath(root) or ".", transform, log=log)
        nodes_path, edges_path, *split_paths = self.raw_paths
        data, nodes = _read_nodes(nodes_path)
        edges = _read_edges(edges_path, nodes, header=True)
        for alias, key in EDGE_TYPES.items():
            data[key].edge_index = edges[alias]
            data[key].alias = alias
            if alias in SYMMETRIC:
                data[key].symmetric = True
        self._set_graph(data, [_read_split(path, nodes) for path in split_paths])
        self.rules = RuleSet([Rule("treats", body.split(), score) for score, body in _RULES])

    @property
    def raw_file_names(self) -> list[str]:
        """The node file, the edge file and the three parts of the split."""
        return list(FILES)

    @property
    def raw_paths(self) -> list[str]:
        """Where each file is, or will be once it is downloaded."""
        paths = (Path(self.root, name) for name in FILES)
        return [str(path if path.is_file() else Path(self.raw_dir, path.name)) for path in paths]

    def download(self) -> None:
        """Fetches the missing files."""
        for path in map(Path, self.raw_paths):
            if not path.is_file():
                folder, sha256 = FILES[path.name]
                url = f"{(self.mirror or folder).rstrip('/')}/{path.name}"
                if self.log:
                    print(f"Downloading {url}", file=sys.stderr)
                download(url, path, sha256, _MAX_DOWNLOAD_BYTES)


def _damaged(path: str, cause: object) -> ValueError:
    return ValueError(f"cannot read {path}: {cause}; delete it to download it again")


def _read_table(path: str, columns: list[str], header: bool, dtype: str) -> pd.DataFrame:
    try:
        frame = pd.read_csv(
            path,
            sep="\t",
            header=0 if header else None,
            dtype=dtype,
            na_filter=False,
            quoting=csv.QUOTE_NONE,
            low_memory=False,
        )
    except (ValueError, EOFError, OSError, zlib.error) as error:
        raise _damaged(path, str(error).strip()) from error
    if frame.shape[1] != len(columns) or (header and list(frame.columns) != columns):
        raise _damaged(path, f"it should have the columns {', '.join(columns)}")
    return frame.set_axis(columns, axis=1)


def _read_nodes(path: str) -> tuple[HeteroData, pd.DataFrame]:
    """Returns the node stores, and each id's `kind` and `local` index."""
    frame = _read_table(path, ["id", "name", "kind"], header=True, dtype="str")
    if not frame["id"].is_unique:
        raise _damaged(path, "it lists an id twice")
    data = HeteroData()
    for kind, rows in frame.groupby("kind"):
        set_nodes(data[kind], len(rows), rows["id"].tolist(), rows["name"].tolist())
    frame["local"] = frame.groupby("kind").cumcount()
    return data, frame.astype({"kind": "category"}).set_index("id")


def _read_edges(path: str, nodes: pd.DataFrame, header: bool) -> dict[str, Tensor]:
    """Returns the `edge_index` of each abbreviation."""
    frame = _read_table(path, ["source", "metaedge", "target"], header, dtype="category")
    if unknown := sorted(set(frame["metaedge"].cat.categories) - set(EDGE_TYPES)):
        raise _damaged(path, f"{unknown[0]!r} is not a relation of Hetionet")
    ends = []
    for column in (frame["source"].cat, frame["target"].cat):
        position = nodes.index.get_indexer(column.categories)
        if (position < 0).any():
            raise _damaged(path, f"the node file lacks {column.categories[position.argmin()]!r}")
        ends.append(position[column.codes.to_numpy()])
    rows, local, kinds = np.stack(ends), nodes["local"].to_numpy(), nodes["kind"]
    edges = {}
    for alias, key in EDGE_TYPES.items():
        part = rows[:, (frame["metaedge"] == alias).to_numpy()]
        if not all((kinds == kind).to_numpy()[end].all() for kind, end in zip(key[::2], part)):
            raise _damaged(path, f"an edge of {alias} does not link a {key[0]} to a {key[2]}")
        edges[alias] = torch.from_numpy(local[part]).contiguous()
    return edges


def _read_split(path: str, nodes: pd.DataFrame) -> Tensor:
    edges = _read_edges(path, nodes, header=False)
    treats = edges.pop("CtD")
    if any(other.numel() for other in edges.values()):
        raise _damaged(path, "it should hold only CtD edges")
    return treats
