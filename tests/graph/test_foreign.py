import numpy as np
import pytest
import torch
from torch_geometric.data import Data

from torch_polo.graph import Graph, held_out

TRIPLES = np.array([["b", "likes", "a"], ["a", "knows", "c"]])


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


def test_dgls_reversed_copies_of_test_edges_count_once(dgl, rows):
    from dgl.data.knowledge_graph import build_knowledge_graph

    parts = [[(0, 0, 1), (1, 1, 2), (2, 0, 3)], [(3, 1, 0)], [(0, 1, 2), (1, 0, 3)]]
    source, (etype, _, _, _, _, *masks) = build_knowledge_graph(4, 2, *parts)
    source.edata.update(
        {"etype": etype, **dict(zip(("train_mask", "val_mask", "test_mask"), masks))}
    )
    graph = Graph.from_data(source)
    found = graph.edges([0, 1]), *map(graph.triples, held_out(source))
    assert [sorted(rows(part)) for part in found] == parts


def test_ogbs_relations_and_splits(rows):
    index, rel = torch.tensor([[0, 1], [1, 2]]), torch.tensor([[1], [0]])
    graph = Graph.from_data(Data(edge_index=index, edge_reltype=rel, num_nodes=3))
    assert rows(graph.edges([0, 1])) == [(0, 1, 1), (1, 0, 2)]
    part = {key: np.array([value]) for key, value in {"head": 1, "relation": 1, "tail": 0}.items()}
    assert rows(graph.triples(part)) == [(1, 1, 0)]
    assert rows(graph.triples({"edge": torch.tensor([[2, 0]])}, [1])) == [(2, 1, 0)]

    keys = ("a", "s", "b"), ("b", "r", "a")
    typed = Data(num_nodes_dict={"a": 3, "b": 4}, edge_index_dict=dict.fromkeys(keys, index))
    typed.edge_reltype = {keys[0]: torch.ones(2, 1).long(), keys[1]: torch.zeros(2, 1).long()}
    graph = Graph.from_data(typed)
    assert (graph.schema.edge_types, graph.num_nodes) == (keys[::-1], 7)
    assert rows(graph.triples(part)) == [(1, 1, 3)]


def test_ultras_target_edges_are_the_queries_and_stay_out_of_the_graph(rows):
    index, rel = torch.tensor([[0, 1], [1, 2]]), torch.tensor([0, 1])
    data = Data(
        edge_index=torch.cat([index, index.flip(0)], 1), edge_type=torch.cat([rel, rel + 2])
    )
    data.target_edge_index, data.target_edge_type = torch.tensor([[2], [0]]), torch.tensor([1])
    data.num_nodes, data.num_relations = 3, 4
    graph = Graph.from_data(data)
    assert rows(graph.edges([0, 1])) == [(0, 0, 1), (1, 1, 2)]
    assert (graph.schema.num_relations, rows(graph.triples(data))) == (2, [(2, 1, 0)])
