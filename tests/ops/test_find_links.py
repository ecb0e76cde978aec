import random

import pytest

from torch_polo.ops.find_links import find_links

from .oracle import Graph, ids, random_graph, random_hidden, rows, threads


@pytest.mark.parametrize("whole", [False, True], ids=["edge", "segment"])
def test_every_visible_edge_to_a_candidate_is_listed_once(backend, whole):
    graph, rng = random_graph(1, hub=False), random.Random(0)
    nodes = list(range(graph.num_nodes))
    source = nodes * 30  # enough for several of the kernel's blocks
    hidden = [random_hidden(graph, rng.choice([s, rng.choice(nodes)]), rng, whole) for s in source]
    candidates = [rng.sample([*nodes, -1, 2], len(nodes) + 2) for _ in source]
    expected = [
        (query * len(own) + place, relation)
        for query, (s, triple, own) in enumerate(zip(source, hidden, candidates))
        for relation, ends in graph.without(triple).out[s].items()
        for place, node in enumerate(own)
        if node in ends
    ]
    assert expected
    for count in 1, 2:
        with threads(count):
            found = find_links(graph.csr, *map(ids, (source, candidates, hidden)))
        assert sorted(rows(*found)) == sorted(expected)


def test_a_hub_is_searched_for_its_few_candidates(backend):
    graph = Graph(40, [(0, 0, node) for node in range(1, 30)])
    candidates, hidden = ids([[1, 2], [35, -1], [3, 3]]), ids([(0, 0, 1)] * 3)
    found = find_links(graph.csr, ids([0, 0, 0]), candidates, hidden)
    assert rows(*found) == [(1, 0), (4, 0), (5, 0)]


@pytest.mark.parametrize(("n", "k"), [(0, 3), (2, 0)])
def test_no_queries_or_no_candidates(backend, n, k):
    csr = random_graph(1, hub=False).csr
    assert rows(*find_links(csr, ids([0] * n), ids([], n, k), ids([-1] * 3 * n, n, 3))) == []
