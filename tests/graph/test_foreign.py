import numpy as np
import pytest
import torch

from torch_polo.graph import Graph, held_out

TRIPLES = np.array([["b", "likes", "a"], ["a", "knows", "c"]])


@pytest.fixture
def dgl(monkeypatch):
    monkeypatch.setenv("DGLBACKEND", "pytorch")  # or DGL writes its choice to the home folder
    return pytest.importorskip("dgl")


@pytest.fixture
def pykeen(monkeypatch, tmp_path):
    monkeypatch.setenv("PYSTOW_HOME", str(tmp_path))
    return pytest.importorskip("pykeen.triples")


def test_a_dgl_heterograph(dgl, rows):
    edges = {
        ("drug", "binds", "gene"): ([0, 1], [1, 0]),
        ("gene", "meets", "gene"): ([0, 1], [1, 0]),
    }
    source = dgl.heterograph(edges, {"drug": 3, "gene": 2}, idtype=torch.int32)
    source.nodes["gene"].data["feat"] = torch.tensor([[1.0], [2.0]])
    source.edges["binds"].data["weight"] = torch.tensor([2.0, 3.0])
    graph = Graph.from_data(source)
    assert (graph.schema.edge_types, graph.schema.symmetric) == (tuple(edges), (False, True))
    assert rows(graph.edges([0, 1])) == [(0, 0, 4), (1, 0, 3), (3, 1, 4)]
    assert (graph.x[1].tolist(), graph.csr.weight[:2].tolist()) == ([[1], [2]], [2, 3])
    assert rows(graph.triples(source))[:2] == [(0, 0, 4), (1, 0, 3)]


def test_a_dgl_graph_with_types_and_masks_on_its_edges(dgl, rows):
    source = dgl.graph(([0, 1, 2], [1, 2, 0]))
    source.edata["etype"] = torch.tensor([1, 0, 1])
    source.edata["test_mask"] = torch.tensor([0, 0, 1])
    graph = Graph.from_data(source)
    assert rows(graph.edges([0, 1])) == [(0, 1, 1), (1, 0, 2)]
    assert rows(graph.triples(held_out(source)[1])) == [(2, 1, 0)]


@pytest.mark.parametrize("inverses", [False, True])
def test_a_pykeen_factory(pykeen, rows, inverses):
    factory = pykeen.TriplesFactory.from_labeled_triples(TRIPLES, create_inverse_triples=inverses)
    graph = Graph.from_data(factory)
    assert [key[1] for key in graph.schema.edge_types] == ["knows", "likes"]
    assert graph.node_ids(torch.arange(3)) == ["a", "b", "c"]
    assert rows(graph.edges([0, 1])) == [(0, 0, 2), (1, 1, 0)]
    unlabelled = Graph.from_data(factory.to_core_triples_factory())
    assert rows(unlabelled.edges(range(unlabelled.schema.num_relations))) == [(0, 0, 2), (1, 1, 0)]


def test_a_pykeen_factory_with_other_ids_is_matched_by_label(pykeen, rows):
    graph = Graph.from_data(pykeen.TriplesFactory.from_labeled_triples(TRIPLES))
    test = np.array([["b", "likes", "c"], ["c", "likes", "z"]])
    triples = graph.triples(pykeen.TriplesFactory.from_labeled_triples(test))
    assert rows(triples) == [(1, 1, 2), (2, 1, -1)]
