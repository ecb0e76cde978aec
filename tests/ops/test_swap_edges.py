import itertools
import random
from collections import Counter

import pytest
import torch

from torch_polo import ops

from .oracle import INVERSE, Graph, ids, random_graph, rows, threads


def weights(csr):
    """`{(head, relation, tail): weight}`."""
    segment = torch.repeat_interleave(csr.segptr.diff())
    triples = rows(torch.repeat_interleave(csr.rowptr.diff())[segment], csr.rel[segment], csr.col)
    return dict(zip(triples, [1.0] * len(triples) if csr.weight is None else csr.weight.tolist()))


def sparse_graph():
    """So few of its pairs are edges that the kernel keeps them in a hash table."""
    rng = random.Random(0)
    edges = [(rng.randrange(9000), r, rng.randrange(9000)) for r in (0, 2) for _ in range(3000)]
    return Graph(9000, edges)


@pytest.mark.parametrize("graph", [random_graph(0), random_graph(1, True), sparse_graph()])
def test_degrees_loops_mirrors_and_weights_are_kept(backend, graph):
    swapped = ops.swap_edges(graph.csr, 1)
    swapped.validate()  # sorted, with no duplicates
    before, after = weights(graph.csr), weights(swapped)
    assert before.keys() != after.keys()
    for summary in (
        lambda edges: Counter((s, r) for s, r, _ in edges),
        lambda edges: Counter((r, weight) for (_, r, _), weight in edges.items()),
        lambda edges: {edge: weight for edge, weight in edges.items() if edge[0] == edge[2]},
    ):
        assert summary(after) == summary(before)
    assert all(after[t, INVERSE[r], s] == weight for (s, r, t), weight in after.items())


@pytest.mark.parametrize("graph", [random_graph(1, True), sparse_graph()])
def test_one_seed_gives_one_graph_on_any_back_end_and_threads(graph):
    with ops.use_backend("torch"):
        expected = weights(ops.swap_edges(graph.csr, 2**64 - 5))
    for count in 1, 2:
        with threads(count):
            assert weights(ops.swap_edges(graph.csr, 2**64 - 5)) == expected
    assert weights(ops.swap_edges(graph.csr, 6)) != expected


@pytest.mark.parametrize(
    ("relation", "pairs"),
    [(0, [(0, 3), (0, 4), (1, 3), (1, 5), (2, 5)]), (2, [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)])],
)
def test_every_graph_with_these_degrees_is_equally_likely(relation, pairs):
    def summary(edges):
        return Counter(edge[:2] for edge in Graph(6, [(s, relation, t) for s, t in edges]).triples)

    wanted, every = summary(pairs), itertools.combinations(itertools.combinations(range(6), 2), 5)
    possible = sum(summary(edges) == wanted for edges in every)
    csr, draws = Graph(6, [(s, relation, t) for s, t in pairs]).csr, 40 * possible
    seen = Counter(tuple(ops.swap_edges(csr, seed).col.tolist()) for seed in range(draws))
    assert len(seen) == possible > 4
    chi_squared = sum((count - 40) ** 2 / 40 for count in seen.values())
    assert chi_squared < possible + 4 * (2 * possible) ** 0.5


def test_hardly_an_edge_of_a_sparse_graph_stays():
    csr = sparse_graph().csr
    assert len(weights(csr).keys() & weights(ops.swap_edges(csr, 0)).keys()) < 0.01 * len(csr.col)


def test_no_sweeps_or_no_edges_change_nothing(backend):
    for csr, sweeps in (random_graph(1, True).csr, 0), (Graph(3, []).csr, 5):
        assert weights(ops.swap_edges(csr, 0, sweeps=sweeps)) == weights(csr)
    with pytest.raises(ValueError, match="sweeps must be"):
        ops.swap_edges(csr, 0, sweeps=-1)


def test_a_graph_without_its_mirrors_is_refused(backend):
    csr = ops.CSR(ids([0, 1, 1]), ids([0]).int(), ids([0, 1]), ids([1]).int(), ids([1, 0]))
    with pytest.raises(ValueError, match="lacks an edge's inverse"):
        ops.swap_edges(csr, 0)
