import itertools
import random

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_polo import ops

from .oracle import (
    NO_EDGE,
    Graph,
    assert_same,
    ids,
    padded,
    path_counts,
    random_graph,
    random_hidden,
    rows,
)

BODIES = [body for n in (1, 2, 3) for body in itertools.product(range(5), repeat=n)]
RULES = [(0, body) for body in BODIES[::2]] + [(1, body) for body in [*BODIES[1::5], (1, 4, 2, 0)]]
TRIE = ops.build_trie(ids([head for head, _ in RULES]), padded([body for _, body in RULES]))


def count(graph, queries, candidates, hide=True):
    source, head, hidden = map(ids, zip(*queries))
    found = ops.count_paths(
        graph.csr, TRIE, source, head, ids(candidates), hidden if hide else None
    )
    assert ((found.slot // len(candidates[0])).diff() >= 0).all()
    counts = {(slot, which): values for slot, which, *values in rows(*found)}
    assert len(counts) == len(found.slot)
    return counts


def brute_force(graph, queries, candidates):
    """Count on the graph built again without each query's edge, so that degrees change too."""
    return {
        (q * len(row) + row.index(end), which): values
        for q, ((source, head, hidden), row) in enumerate(zip(queries, candidates))
        for which, (rule_head, body) in enumerate(RULES)
        if rule_head == head
        for end, values in path_counts(graph.without(hidden), source, body).items()
        if end in row
    }


def assert_counts(found, expected):
    assert {key: v[0] for key, v in found.items()} == {key: v[0] for key, v in expected.items()}
    assert_same(found, expected, tolerance=1e-5)


def test_queries_that_share_their_candidates_get_the_same_counts(backend):
    graph, rng = random_graph(5, True), random.Random(5)
    sources = [*range(8)] * 6
    queries = [(s, 0, random_hidden(graph, s, rng) if s % 2 else NO_EDGE) for s in sources]
    candidates = [list(range(graph.num_nodes))] * 40 + [
        [3, 1, 3] + [-1] * (graph.num_nodes - 3)
    ] * 8
    assert_counts(count(graph, queries, candidates), brute_force(graph, queries, candidates))


# With few candidates the last step is taken backwards from them, and with many forwards.
@pytest.mark.parametrize("width", [3, 60])
@pytest.mark.parametrize(("weighted", "hide"), [(False, False), (False, True), (True, True)])
def test_counts_equal_those_on_the_graph_without_the_hidden_edge(backend, weighted, hide, width):
    graph, rng = random_graph(width, weighted), random.Random(width)
    sources = [*range(10), graph.num_nodes - 1, 1, 2]
    hidden = [random_hidden(graph, rng.choice([s, s, 0, 3]), rng) for s in sources[:-2]]
    hidden = [*hidden, (1, 0, 1), (2, 2, 2)] if hide else [NO_EDGE] * len(sources)
    queries = [(s, q % 7 % 3, edge) for q, (s, edge) in enumerate(zip(sources, hidden))]
    candidates = [[t, s, *rng.choices(range(-1, width + 6), k=width - 2)] for s, _, t in hidden]
    expected = brute_force(graph, queries, candidates)
    assert len(expected) > 50
    assert_counts(count(graph, queries, candidates, hide), expected)


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(st.lists(st.tuples(*[st.integers(0, 3)] * 3), min_size=1, max_size=10))
def test_any_small_graph_with_each_edge_hidden_in_turn(edges):
    graph = Graph(5, edges)
    queries = [(source, 0, edge) for edge in edges for source in (edge[0], 0)]
    candidates = [list(range(5))] * len(queries)
    expected = brute_force(graph, queries, candidates)
    for name in ops.backend(), "torch":
        with ops.use_backend(name):
            assert_counts(count(graph, queries, candidates), expected)


def test_counts_beyond_float32_are_exact(backend):
    size, layers = 31, 6
    layer = [[0], *(range(1 + i * size, 1 + (i + 1) * size) for i in range(layers)), [200]]
    edges = [(s, 0, t) for a, b in itertools.pairwise(layer) for s in a for t in b]
    trie, zero = ops.build_trie(ids([0]), ids([[0] * (layers + 1)])), ids([0])
    found = ops.count_paths(Graph(201, edges).csr, trie, zero, zero, ids([[200]]))
    assert found.paths.tolist() == [size**layers]


@pytest.mark.parametrize("shape", [(0, 3), (2, 0)])
def test_no_queries_or_candidates_give_no_counts(backend, shape):
    candidates = torch.zeros(shape, dtype=torch.int64)
    zeros = candidates.new_zeros(shape[0])
    assert rows(*ops.count_paths(random_graph(0).csr, TRIE, zeros, zeros, candidates)) == []


def test_a_relation_that_the_graph_lacks_has_no_paths(backend):
    trie, zero = ops.build_trie(ids([0, 0]), ids([[1, 99], [99, 1]])), ids([0])
    assert rows(*ops.count_paths(random_graph(0).csr, trie, zero, zero, ids([[0, 9]]))) == []
