"""The knowledge-graph benchmarks FB15k-237 and WN18RR."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar

from torch_geometric.data import HeteroData

from torch_polo.datasets.base import LinkDataset
from torch_polo.datasets.download import download
from torch_polo.io import Dataset, read_dataset

# The copies that PyG's FB15k_237 and WordNet18RR classes use, with the SHA-256 of each file.
ADDRESS = "https://raw.githubusercontent.com/villmow/datasets_knowledge_embedding/master"
BENCHMARKS = {
    "fb15k-237": (
        "FB15k-237",
        {
            "train.txt": "61099230e4439f90885ca9767739e31e8e32f54736fa1c35952b27997bc7c08a",
            "valid.txt": "749cbe9d923bac7b9354da5614ecfed2e0220256d442c3e04a6b303db1f273d9",
            "test.txt": "e2e35e8e6113de220140b6f44dc71a5207b0fc6872d575e874aefe13259b655b",
        },
    ),
    "wn18rr": (
        "WN18RR/original",
        {
            "train.txt": "038612e783c215ee5f3ca9fbfca27b8d0739be1028fe4ee7c174aecf0b83d5df",
            "valid.txt": "453ce7202afa58094a04d2b1560ee2b02660f1c260b32ce6651c8ccedd1028ab",
            "test.txt": "0383bceaaa1096cf3c03ec021ed0048068e2355dbfc0239b292cefdac821cec5",
        },
    ),
}


class Benchmark(LinkDataset):
    """Three files of triples, in which every relation is a target.

    Args:
        root: A folder. Files that are neither in it nor, as PyG keeps them, in `root/raw` are
            downloaded to it.
        transform: A function applied to the graph on each access.
        nodes: Node files with names, as in `read_graph`.
    """

    name: ClassVar[str]  # the key in BENCHMARKS

    def __init__(
        self,
        root: str | os.PathLike[str],
        transform: Callable[[HeteroData], HeteroData] | None = None,
        *,
        nodes: list[str] | None = None,
    ) -> None:
        super().__init__(None, transform)
        files = self._files = read_dataset(self._fetch(Path(root)), nodes)
        self.data, self.target = files.data, files.target
        self.train, self.val, self.test = files.train or [], files.val or [], files.test or []

    @classmethod
    def open(cls, root: Path, nodes: list[str] | None = None) -> "Benchmark":
        return cls(root, nodes=nodes)

    def to_triples(self) -> Dataset:
        return self._files

    def _fetch(self, root: Path) -> Path:
        remote, checksums = BENCHMARKS[self.name]
        folder = root / "raw" if (root / "raw" / "train.txt").is_file() else root
        for file, sha256 in checksums.items():
            if not (folder / file).is_file():
                folder.mkdir(parents=True, exist_ok=True)
                print(f"Downloading {ADDRESS}/{remote}/{file}", file=sys.stderr)
                download(f"{ADDRESS}/{remote}/{file}", folder / file, sha256)
        return folder


class FB15k237(Benchmark):
    """FB15k-237 (Toutanova and Chen, 2015): 272,115 training triples of 237 relations."""

    name = "fb15k-237"


class WN18RR(Benchmark):
    """WN18RR (Dettmers et al., 2018): 86,835 training triples of 11 relations."""

    name = "wn18rr"
