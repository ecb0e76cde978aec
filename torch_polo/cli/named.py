"""The data sets that the command line knows by name."""

import sys
from pathlib import Path

import torch

from torch_polo.cli.split import spell
from torch_polo.datasets import Hetionet, ToyDrugs
from torch_polo.datasets.download import download
from torch_polo.graph import Graph
from torch_polo.io import Dataset, read_dataset
from torch_polo.io.network import EdgeSet, Network, NodeSet
from torch_polo.rules import RuleSet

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


def load_named(name: str, root: Path, nodes: list[str] | None) -> tuple[Dataset, RuleSet | None]:
    """Returns a data set and its rules. Files that ``root`` lacks are downloaded."""
    if name in BENCHMARKS:
        return read_dataset(_fetch(name, root), nodes), None
    if nodes:
        raise ValueError(f"{name} has its own names; leave out --nodes")
    source = Hetionet(root) if name == "hetionet" else ToyDrugs()
    graph = Graph.from_data(source[0])
    train, val, test = (
        spell(graph, graph.triples(part)) for part in (source.train, source.val, source.test)
    )
    return Dataset(_as_network(graph), train, val, test, None, source.target), source.rules


def _fetch(name: str, root: Path) -> Path:
    remote, checksums = BENCHMARKS[name]
    folder = root / "raw" if (root / "raw" / "train.txt").is_file() else root  # PyG's layout
    for file, sha256 in checksums.items():
        if not (folder / file).is_file():
            folder.mkdir(parents=True, exist_ok=True)
            print(f"Downloading {ADDRESS}/{remote}/{file}", file=sys.stderr)
            download(f"{ADDRESS}/{remote}/{file}", folder / file, sha256)
    return folder


def _as_network(graph: Graph) -> Network:
    schema, nodes, edges = graph.schema, {}, {}
    for kind, start, end in zip(schema.node_types, graph.type_ptr, graph.type_ptr[1:]):
        members = torch.arange(int(start), int(end))
        nodes[kind] = NodeSet(graph.node_ids(members), graph.node_names(members))
    for rel, key in enumerate(schema.edge_types):
        head, _, tail = graph.edges([rel])
        index = graph.local(torch.stack([head, tail])).numpy()
        edges[key] = EdgeSet(index, None, schema.aliases[rel], schema.symmetric[rel])
    return Network(nodes, edges)
