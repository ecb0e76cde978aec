import random

import pytest

from torch_polo.ops.describe_candidates import describe_candidates

from .oracle import INVERSE, Graph, ids, random_graph, random_hidden, rows, threads


@pytest.mark.parametrize("whole", [False, True], ids=["edge", "segment"])
@pytest.mark.parametrize("weighted", [False, True])
def test_each_query_sees_the_graph_without_what_it_hides(backend, weighted, whole):
    graph, rng = random_graph(1, weighted, hub=False), random.Random(0)
    nodes = list(range(graph.num_nodes))
    source, relation = zip(*((s, r) for s in nodes for r in range(5)))
    hidden = [random_hidden(graph, rng.choice([s, rng.choice(nodes)]), rng, whole) for s in source]
    candidates = [rng.sample([*nodes, -1, 2], len(nodes) + 2) for _ in source]

    def describe(seen, s, r, c):
        if c < 0:
            return 0, 0, False
        degree = sum(map(len, seen.out[c].values()))
        adjacent = any(c in ends for ends in seen.out[s].values())
        return len(seen.step(c, INVERSE[r])), degree, adjacent

    expected = [
        describe(graph.without(triple), s, r, c)
        for s, r, triple, own in zip(source, relation, hidden, candidates)
        for c in own
    ]
    for count in 1, 2:
        with threads(count):
            found = describe_candidates(
                graph.csr, *map(ids, (source, relation, candidates, hidden))
            )
        assert rows(*(column.flatten() for column in found)) == expected


def test_a_hub_is_searched_for_its_few_candidates(backend):
    graph = Graph(40, [(0, 0, node) for node in range(1, 30)])
    candidates, hidden = ids([[1, 2], [35, -1]]), ids([(0, 0, 1)] * 2)
    found = describe_candidates(graph.csr, ids([0, 0]), ids([0, 0]), candidates, hidden)
    assert found.adjacent.tolist() == [[False, True], [False, False]]


@pytest.mark.parametrize(("n", "k"), [(0, 3), (2, 0)])
def test_no_queries_or_no_candidates(backend, n, k):
    zeros, csr = ids([0] * n), random_graph(1, hub=False).csr
    found = describe_candidates(csr, zeros, zeros, ids([], n, k), ids([-1] * 3 * n, n, 3))
    assert [column.shape for column in found] == [(n, k)] * 3
