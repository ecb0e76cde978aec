import random

import pytest
import torch

from torch_polo.ops.pool_relations import pool_relations

from .oracle import INVERSE, ids, random_graph, random_hidden, threads


@pytest.mark.parametrize("whole", [False, True], ids=["edge", "segment"])
def test_only_visible_relations_without_a_negative_value_are_pooled(backend, whole):
    graph, rng = random_graph(2, hub=False), random.Random(0)
    nodes = list(range(graph.num_nodes))
    hidden = [random_hidden(graph, node, rng, whole) for node in nodes * 5]
    candidates = [rng.sample([*nodes, -1], len(nodes) + 1) for _ in hidden]
    table = torch.randint(-2, 9, (6, len(INVERSE))).float()
    table[0], table[1, ::2] = -1, 0  # nothing to pool; zeros, which count towards the mean
    row = torch.randint(len(table), (len(hidden), len(nodes) + 1))

    expected = []
    for triple, own, places in zip(hidden, candidates, table[row].tolist()):
        out = graph.without(triple).out
        for node, values in zip(own, places):
            pooled = [values[r] for r in out[node] if node >= 0 and values[r] >= 0]
            count = len(pooled)
            expected.append([max(pooled, default=0.0), sum(pooled) / max(count, 1), count])
    for count in 1, 2:
        with threads(count):
            found = pool_relations(graph.csr, ids(candidates), ids(hidden), table, row)
        torch.testing.assert_close(torch.stack(found, dim=2).view(-1, 3), torch.tensor(expected))


@pytest.mark.parametrize(("n", "k"), [(0, 3), (2, 0)])
def test_no_queries_or_no_candidates(backend, n, k):
    none, table = ids([], n, k), torch.ones(1, len(INVERSE))
    csr, hidden = random_graph(2, hub=False).csr, ids([-1] * 3 * n, n, 3)
    assert [t.shape for t in pool_relations(csr, none, hidden, table, none)] == [(n, k)] * 3
