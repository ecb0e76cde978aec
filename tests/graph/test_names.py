import numpy as np
import pytest
import torch
from torch_geometric.data import Data

from torch_polo.graph import Graph, WrongNodeType


def named(**attributes):
    return Graph.from_data(Data(edge_index=torch.tensor([[0], [1]]), **attributes))


def test_nodes_are_given_by_id_name_or_index(graph):
    assert graph.nodes(["D2", "Aspirin", "aspirin", 2], 0).tolist() == [1, 0, 0, 2]
    for spec in ("gout", 1, np.int32(1), torch.tensor(1), np.array([1]), np.array(["gout"])):
        assert graph.nodes(spec, 1).tolist() == [4]
    assert graph.nodes([], 1).tolist() == []


def test_ids_that_look_like_other_values_stay_text():
    ids = ["007", "7", "1e5", "100000.0", "NA", "na", "null", "True", "true", ""]
    graph = named(node_id=ids)
    assert graph.nodes(ids, 0).tolist() == list(range(10))
    assert graph.node_ids(torch.arange(10)) == ids


def test_an_id_comes_before_a_name_and_both_before_case_folding():
    graph = named(node_id=["a", "b", "C"], node_name=["b", "c", "d"])
    assert graph.nodes(["b", "c", "D"], 0).tolist() == [1, 1, 2]


def test_one_id_under_two_types_is_two_nodes(data):
    data["gene"].node_id = ["flu", "x"]
    graph = Graph.from_data(data)
    assert [graph.find("flu", kind) for kind in (0, 1, 2, None)] == [-1, 3, 5, -1]
    assert graph.find("x", None) == 6


@pytest.mark.parametrize(
    ("spec", "error", "message"),
    [
        ("Statin", ValueError, "ambiguous; use one of the ids 'D2', 'D3'"),
        ("STATIN", ValueError, "ambiguous; use one of the ids 'D2', 'D3'"),
        ("Asprin", ValueError, "unknown drug 'Asprin'; did you mean 'Aspirin'"),
        ("spi", ValueError, "did you mean 'Aspirin'"),
        ("gout", ValueError, "has the type disease, but drug is needed"),
        (3, ValueError, "index 3 is not below 3"),
        (-1, ValueError, "negative index"),
        (torch.tensor([0.0]), TypeError, "must hold integers"),
        (torch.tensor([True]), TypeError, "must hold integers"),
        (None, TypeError, "a name, an id or an index"),
    ],
)
def test_a_bad_node_gets_advice(graph, spec, error, message):
    with pytest.raises(error, match=message):
        graph.nodes(spec, 0)


def test_names_fall_back_to_ids_and_then_to_indices(graph):
    assert graph.node_names(torch.tensor([4, 0, -1])) == ["gout", "Aspirin", ""]
    assert named(node_id=["a", "b"], node_name=["A", None]).node_name(1) == "b"
    bare = named(node_id=torch.arange(2))
    assert (bare.has_names, bare.node_name(1), bare.find("1"), bare.find("01")) == (0, "1", 1, -1)


@pytest.mark.parametrize("key", ["node_name", "node_names", "name", "names"])
def test_names_come_from_any_usual_attribute(key):
    graph = named(**{key: np.array(["1", "0", "z"])})
    assert (graph.num_nodes, graph.node_name(2)) == (3, "z")
    assert [graph.find(graph.node_id(node)) for node in range(3)] == [0, 1, 2]


def test_namesakes_without_ids_are_told_apart_by_index():
    graph = named(names=["a", "a"])
    assert graph.find(graph.node_id(1)) == 1
    with pytest.raises(ValueError, match="indices 0, 1"):
        graph.nodes("a", 0)


def test_prefixes_and_typography_are_forgiven_when_one_node_fits():
    ids = ["Compound::DB1", "Disease::DOID:7", "Disease::MESH:7", "http://x.org/a#Q5"]
    graph = named(node_id=ids, node_name=["Crohn's  disease", "Behçet’s", "a–b", "Q"])
    words = ["db1", "DOID:7", "Q5", "crohn’s disease", "Behc\u0327et's", "a-b"]
    assert graph.nodes(words, 0).tolist() == [0, 1, 3, 0, 1, 2]
    with pytest.raises(ValueError, match="ids 'Disease::DOID:7', 'Disease::MESH:7'"):
        graph.nodes("7", 0)


def test_unknown_names_are_all_listed_or_skipped(graph):
    words = ["Asprin", "D2", "gout", *(f"x{i}" for i in range(20))]
    message = r"22 unknown drug.*'Asprin' .did you mean 'Aspirin'.*'gout' .its type is disease.*x19"
    with pytest.raises(ValueError, match=message):
        graph.nodes(words, 0)
    with pytest.warns(UserWarning, match="skipped 22 unknown drug"):
        assert graph.nodes([*words, 0], 0, skip_unknown=True).tolist() == [1, 0]


def test_a_node_of_another_type_has_its_own_error(graph):
    with pytest.raises(WrongNodeType, match="the same goes for 'flu'") as caught:
        graph.nodes(["gout", "flu"], 0)
    assert (caught.value.name, caught.value.found, caught.value.needed) == (
        "gout",
        "disease",
        "drug",
    )
