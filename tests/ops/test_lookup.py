import itertools

import pytest

from torch_polo import ops
from torch_polo.ops.lookup import degrees, find_segments

from .oracle import STAY, Graph, ids, random_graph, rows

GRAPH = random_graph(0)
NODES = [-1, *range(12), GRAPH.num_nodes - 2, GRAPH.num_nodes - 1]
PAIRS = list(itertools.product(NODES, range(-1, STAY + 1)))


def test_finds_the_position_of_every_edge_and_of_no_other(backend):
    position = {triple: i for i, triple in enumerate(GRAPH.triples)}
    wanted = [*position, *((s, r, t) for s, r in PAIRS for t in NODES)]
    found = ops.find_edges(GRAPH.csr, *ids(wanted).T)
    assert found.tolist() == [position.get(triple, -1) for triple in wanted]


def test_finds_segments_and_broadcasts(backend):
    position = {pair: i for i, pair in enumerate(sorted({t[:2] for t in GRAPH.triples}))}
    found = find_segments(GRAPH.csr, ids(NODES).int()[:, None], ids(range(-1, STAY + 1)))
    assert found.shape == (len(NODES), STAY + 2)
    assert found.flatten().tolist() == [position.get(pair, -1) for pair in PAIRS]


def test_lists_neighbours_and_degrees(backend):
    expected = [sorted(GRAPH.step(s, r)) if s >= 0 else [] for s, r in PAIRS]
    found = ops.neighbours(GRAPH.csr, *ids(PAIRS).T)
    assert rows(*found) == [(i, t) for i, ends in enumerate(expected) for t in ends]
    assert degrees(GRAPH.csr, *ids(PAIRS).T).tolist() == list(map(len, expected))


def test_no_edges_or_no_queries_find_nothing(backend):
    assert ops.find_edges(Graph(2, []).csr, ids([1]), ids([0]), ids([0])).tolist() == [-1]
    assert rows(*ops.neighbours(GRAPH.csr, ids([]), ids([]))) == []


@pytest.mark.parametrize("triple", [(-2, 0, 0), (GRAPH.num_nodes, 0, 0), (0, 7, 0), (0, 0, 999)])
def test_ids_out_of_range_are_refused(triple):
    with pytest.raises(ValueError, match="outside the range"):
        ops.find_edges(GRAPH.csr, *ids([triple]).T)
