import random

import pytest
import torch

from torch_polo.ops.best_constant_rules import best_constant_rules

from .oracle import INVERSE, NO_EDGE, ids, random_graph, random_hidden


def rules(graph, node, head, other, smoothing):
    """The confidence of `head(X, other) <= body(X, d)`, for each edge `body(node, d)`."""
    found = {}
    for body, constants in graph.out[node].items():
        for d in constants:
            peers = set(graph.step(d, INVERSE[body])) - {node}
            support = sum(other in graph.step(peer, head) for peer in peers)
            if support and (body, d) != (head, other):
                found[node, body, d] = support / (len(peers) + smoothing)
    return found


@pytest.mark.parametrize(("top", "smoothing"), [(1, 5.0), (3, 0.0), (64, 2.0)])
@pytest.mark.parametrize("hide", [False, True])
def test_finds_the_most_confident_rules_of_each_side(backend, hide, top, smoothing):
    graph, rng = random_graph(top), random.Random(top)
    sources = [*range(10), *range(5), graph.num_nodes - 1]
    hidden = [random_hidden(graph, s, rng) if hide else NO_EDGE for s in sources]
    heads = [r if r >= 0 and q % 3 else rng.randrange(6) for q, (_, r, _) in enumerate(hidden)]
    row = [*range(-1, 10), 3, graph.num_nodes - 1]
    args = ids(sources), ids(heads), ids([row] * len(sources)), ids(hidden) if hide else None
    confidence, edge = best_constant_rules(graph.csr, *args, top, smoothing)

    expected = []
    for s, r, triple in zip(sources, heads, hidden):
        seen = graph.without(triple)
        for c in row:
            for side in (s, r, c), (c, INVERSE[r], s):
                found = rules(seen, *side, smoothing) if c >= 0 else {}
                ranked = sorted(
                    (-value, graph.triples.index(body)) for body, value in found.items()
                )
                expected.append([*ranked, *[(0.0, -1)] * top][:top])
    expected = torch.tensor(expected).view(len(sources), len(row), 2, top, 2)
    assert (edge >= 0).sum() > 20
    torch.testing.assert_close(confidence, -expected[..., 0])
    assert torch.equal(edge, expected[..., 1].long())


@pytest.mark.parametrize("shape", [(0, 3), (2, 0)])
def test_no_queries_or_candidates_give_no_rules(backend, shape):
    candidates = torch.zeros(shape, dtype=torch.int64)
    zeros = candidates.new_zeros(shape[0])
    found = best_constant_rules(random_graph(0).csr, zeros, zeros, candidates, None, 2, 1.0)
    assert [part.shape for part in found] == [(*shape, 2, 2)] * 2
