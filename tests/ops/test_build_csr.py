import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_polo import ops

from .oracle import INVERSE, Graph, ids, random_graph, threads


def assert_stores(csr, graph):
    rowptr, rel, segptr, col = (field.tolist() for field in csr[:4])
    found = [
        (node, rel[segment], col[edge])
        for node in range(csr.num_nodes)
        for segment in range(rowptr[node], rowptr[node + 1])
        for edge in range(segptr[segment], segptr[segment + 1])
    ]
    assert found == graph.triples
    assert csr.num_nodes == graph.num_nodes
    if graph.weights is None:
        assert csr.weight is None
    else:
        assert csr.weight.tolist() == [graph.out[s][r][t] for s, r, t in found]
    csr.validate()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("count", [1, 2])
def test_stores_each_edge_and_its_inverse_once(backend, weighted, count):
    graph = random_graph(0, weighted)
    with threads(count):
        assert_stores(graph.build(), graph)


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(st.lists(st.tuples(*[st.integers(0, 4)] * 4), max_size=20))
def test_any_edge_list_is_stored(entries):
    graph = Graph(6, [entry[:3] for entry in entries], [entry[3] / 2 for entry in entries])
    for name in ops.backend(), "torch":
        with ops.use_backend(name):
            assert_stores(graph.build(), graph)


@pytest.mark.parametrize("num_nodes", [0, 3])
def test_a_graph_may_have_no_edges(backend, num_nodes):
    graph = Graph(num_nodes, [])
    assert_stores(graph.build(), graph)


@pytest.mark.parametrize("dtype", [torch.int32, torch.int16, torch.uint8])
def test_narrow_and_strided_indices_work(backend, dtype):
    graph = random_graph(1)
    table = ids(graph.edges).to(dtype)
    csr = ops.build_csr(table[:, ::2].T, table[:, 1], graph.num_nodes, ids(INVERSE).to(dtype))
    assert_stores(csr, graph)


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("edge_index", ids([[0, 1]]), ValueError),
        ("edge_index", ids([0, 1]), ValueError),
        ("edge_index", torch.zeros(2, 2), TypeError),
        ("edge_index", [[0, 1], [1, 2]], TypeError),
        ("edge_index", ids([[0, -1], [1, 2]]), ValueError),
        ("edge_index", ids([[0, 1], [1, 3]]), ValueError),
        ("edge_type", ids([0]), ValueError),
        ("edge_type", ids([0, 2]), ValueError),
        ("edge_type", ids([0, -1]), ValueError),
        ("inverse", ids([1, 1]), ValueError),
        ("inverse", ids([1, 2]), ValueError),
        ("num_nodes", -1, ValueError),
        ("num_nodes", 2**31, ValueError),
        ("edge_weight", torch.tensor([1.0, -1.0]), ValueError),
        ("edge_weight", torch.tensor([1.0, torch.nan]), ValueError),
        ("edge_weight", torch.tensor([1.0, torch.inf]), ValueError),
        ("edge_weight", torch.ones(3), ValueError),
    ],
)
def test_a_bad_argument_is_named(name, value, error):
    good = {"edge_index": ids([[0, 1], [1, 2]]), "edge_type": ids([0, 0]), "inverse": ids([1, 0])}
    with pytest.raises(error, match=name):
        ops.build_csr(**{**good, "num_nodes": 3, name: value})
