import random
from collections import Counter

import pytest
import torch

from torch_polo.ops.spread_mass import STEPS, spread_mass

from .oracle import ids, random_graph, random_hidden, threads


def visits(out, source, cutoff):
    """`{(step, node): chance}`."""
    total, mass = Counter(), {source: 1.0}
    for step in range(1, STEPS[-1] + 1):
        mass, before = Counter(), mass
        for node, own in before.items():
            ends = [end for some in out[node].values() for end in some]
            for end in ends:
                share = own / len(ends)
                total[step, end] += share
                if share >= cutoff:
                    mass[end] += share
    return total


@pytest.mark.parametrize("whole", [False, True], ids=["edge", "segment"])
@pytest.mark.parametrize("cutoff", [1e-9, 0.00731])
def test_the_visits_are_those_of_the_graph_without_the_hidden_edges(backend, whole, cutoff):
    graph, rng = random_graph(2), random.Random(0)
    nodes = list(range(graph.num_nodes))
    sources = [rng.choice(nodes) for _ in range(30)]
    hidden = [
        random_hidden(graph, rng.choice([s, s, rng.choice(nodes)]), rng, whole) for s in sources
    ]
    candidates = [rng.sample([*nodes, -1], len(nodes) + 1) for _ in sources]
    expected = []
    for source, triple, own in zip(sources, hidden, candidates):
        total = visits(graph.without(triple).out, source, cutoff)
        expected.append([[float(total[step, node]) for step in STEPS] for node in own])
    for count in 1, 2:
        with threads(count):
            walks = ids(sources), ids(candidates), ids(hidden)
            found = spread_mass(graph.csr, *walks, cutoff)
        torch.testing.assert_close(found, torch.tensor(expected), rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(("n", "k"), [(0, 3), (2, 0)])
def test_no_queries_or_no_candidates(backend, n, k):
    walks = ids([0] * n), ids([], n, k), ids([-1] * 3 * n, n, 3)
    assert spread_mass(random_graph(2).csr, *walks, 1e-3).shape == (n, k, len(STEPS))


@pytest.mark.parametrize("cutoff", [0.0, -1.0, float("nan")])
def test_a_cutoff_that_is_not_positive_is_refused(cutoff):
    with pytest.raises(ValueError, match="cutoff must be positive"):
        spread_mass(random_graph(2).csr, ids([0]), ids([[1]]), ids([[-1] * 3]), cutoff)
