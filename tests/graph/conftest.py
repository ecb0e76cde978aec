import pytest
import torch
from torch_geometric.data import HeteroData

from torch_polo.graph import Graph


@pytest.fixture
def data():
    """Global ids: drugs 0 to 2, diseases 3 and 4, genes 5 and 6."""
    data = HeteroData()
    data["drug"].node_id = ["D1", "D2", "D3"]
    data["drug"].node_name = ["Aspirin", "Statin", "Statin"]
    data["disease"].node_id = ["flu", "gout"]
    data["gene"].node_id = ["007", "7"]
    data["drug", "treats", "disease"].edge_index = torch.tensor([[0, 1], [1, 0]])
    data["drug", "treats", "disease"].alias = "CtD"
    data["drug", "upregulates", "gene"].edge_index = torch.tensor([[2], [0]])
    data["disease", "upregulates", "gene"].edge_index = torch.tensor([[0], [1]])
    data["drug", "resembles", "drug"].edge_index = torch.tensor([[2], [0]])
    data["drug", "resembles", "drug"].symmetric = True
    return data


@pytest.fixture
def graph(data):
    return Graph.from_data(data)


@pytest.fixture
def stored():
    """Lists every (source, relation, target) step of a graph by walking its arrays."""

    def steps(graph):
        rowptr, rel, segptr, col = (tensor.tolist() for tensor in graph.csr[:4])
        return {
            (node, rel[segment], col[edge])
            for node in range(len(rowptr) - 1)
            for segment in range(rowptr[node], rowptr[node + 1])
            for edge in range(segptr[segment], segptr[segment + 1])
        }

    return steps


@pytest.fixture
def rows():
    return lambda triples: list(zip(*(column.tolist() for column in triples)))
