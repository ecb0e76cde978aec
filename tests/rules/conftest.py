import pytest
import torch
from torch_geometric.data import Data, HeteroData

from torch_polo.graph import Graph


@pytest.fixture(scope="session")
def named_graph():
    """Builds a one-type graph from ``(head, relation, tail)`` names."""

    def build(triples, **options):
        nodes = {n: i for i, n in enumerate(dict.fromkeys(n for t in triples for n in t[::2]))}
        names = {r: i for i, r in enumerate(dict.fromkeys(t[1] for t in triples))}
        data = Data(
            edge_index=torch.tensor([[nodes[t[end]] for t in triples] for end in (0, 2)]),
            edge_type=torch.tensor([names[t[1]] for t in triples]),
            node_id=list(nodes),
            relation_names=list(names),
            num_nodes=len(nodes),
        )
        return Graph.from_data(data, **options)

    return build


@pytest.fixture
def drugs():
    """Relations 0 to 6, of which two are called ``upregulates`` and two ``participates``."""
    data = HeteroData()
    for kind in ("compound", "disease", "gene", "pathway", "process"):
        data[kind].node_id = [f"{kind}{i}" for i in range(3)]
    for edge_type in [
        ("compound", "treats", "disease"),
        ("compound", "upregulates", "gene"),
        ("disease", "upregulates", "gene"),
        ("compound", "binds", "gene"),
        ("gene", "participates", "pathway"),
        ("gene", "participates", "process"),
        ("gene", "regulates", "gene"),
    ]:
        data[edge_type].edge_index = torch.tensor([[0, 1], [1, 2]])
    data["disease", "upregulates", "gene"].edge_index = torch.tensor([[1, 2], [1, 2]])
    return data
