import itertools
import math
import random
from collections import defaultdict

import pytest
import torch

from torch_polo import ops

from .oracle import INVERSE, NO_EDGE, assert_same, dense_graph, ids, padded, rows

BODIES = [body for n in (0, 1, 2, 3) for body in itertools.product(range(5), repeat=n)][::3]
BODIES += [(2, 2, 2, 2), (0, 3, 0, 3)]


def brute_force(graph, source, target, body, share):
    """List every path with its damped weight, and credit the nodes between its ends."""
    paths = [([source], 1.0)]
    for r in body:
        paths = [
            ([*path, t], value * w / math.sqrt(len(steps) * len(graph.step(t, INVERSE[r]))))
            for path, value in paths
            if source not in path[1:]
            for steps in [graph.step(path[-1], r)]
            for t, w in steps.items()
        ]
    paths = [(path, value) for path, value in paths if path[-1] == target and value > 0]
    total = sum(value for _, value in paths)
    return [(node, share * value / total) for path, value in paths for node in path[1:-1]]


@pytest.mark.parametrize(
    "hidden", [NO_EDGE, (3, 2, 4), (1, 0, 1), (3, 2, ops.ALL), (1, 0, ops.ALL)]
)
@pytest.mark.parametrize(("source", "target", "weighted"), [(3, 4, False), (1, 1, True)])
def test_flow_equals_that_of_all_listed_paths(backend, source, target, weighted, hidden):
    graph, rng = dense_graph(weighted), random.Random(0)
    shares, expected = [rng.uniform(-0.5, 2) for _ in BODIES], defaultdict(float)
    for body, share in zip(BODIES, shares):
        for node, part in brute_force(graph.without(hidden), source, target, body, share):
            expected[node] += part
    share = torch.tensor(shares, dtype=torch.float64)
    found = ops.node_flow(graph.csr, source, target, ids(hidden), padded(BODIES), share)
    assert len(expected) > 3
    assert_same(dict(rows(*found)), expected, 1e-5)
    assert (found.flow.diff() <= 0).all()


def test_no_metapath_no_share_or_no_path_gives_no_flow(backend):
    csr = dense_graph().csr
    for target, bodies, share in (4, [], []), (3, [(2, 2)], [0.0]), (9, [(2, 2)], [1.0]):
        assert rows(*ops.node_flow(csr, 3, target, None, padded(bodies), torch.tensor(share))) == []


@pytest.mark.parametrize(
    ("target", "body", "message"), [(10, [0, 0], "target is 10"), (1, [-1, 0], "only at the end")]
)
def test_bad_arguments_are_refused(target, body, message):
    with pytest.raises(ValueError, match=message):
        ops.node_flow(dense_graph().csr, 0, target, None, ids([body]), torch.ones(1))
