import random

import pytest
import torch

from torch_polo.ops import ALL
from torch_polo.ops.best_constant_rules import best_constant_rules, rule_cases

from .oracle import INVERSE, NO_EDGE, Graph, dense_graph, ids, random_graph, random_hidden


def cases(graph, node, head, other, body, d):
    peers = sorted(set(graph.step(d, INVERSE[body])) - {node})
    return peers, [peer for peer in peers if other in graph.step(peer, head)]


def rules(graph, node, head, other, smoothing, distinct):
    """The confidence of `head(X, other) <= body(X, d)`, for each edge `body(node, d)`."""
    best = {}
    for _, body, d in (triple for triple in graph.triples if triple[0] == node):
        peers, support = cases(graph, node, head, other, body, d)
        if support and (body, d) != (head, other):
            key, value = (
                tuple(support) if distinct else (body, d),
                len(support) / (len(peers) + smoothing),
            )
            if key not in best or value > best[key][1]:
                best[key] = (node, body, d), value
    return dict(best.values())


def check(graph, sources, heads, row, hidden, top, smoothing, distinct):
    args = (
        ids(sources),
        ids(heads),
        ids([row] * len(sources)),
        ids(hidden) if set(hidden) - {NO_EDGE} else None,
    )
    confidence, edge = best_constant_rules(graph.csr, *args, top, smoothing, distinct=distinct)

    expected = []
    for s, r, triple in zip(sources, heads, hidden):
        seen = graph.without(triple)
        for c in row:
            for side in (s, r, c), (c, INVERSE[r], s):
                found = rules(seen, *side, smoothing, distinct) if c >= 0 else {}
                ranked = sorted(
                    (-value, graph.triples.index(body)) for body, value in found.items()
                )
                expected.append([*ranked, *[(0.0, -1)] * top][:top])
    expected = torch.tensor(expected).view(len(sources), len(row), 2, top, 2)
    assert (edge >= 0).sum() > 20
    torch.testing.assert_close(confidence, -expected[..., 0])
    assert torch.equal(edge, expected[..., 1].long())


@pytest.mark.parametrize(("top", "smoothing"), [(1, 5.0), (3, 0.0), (64, 2.0)])
@pytest.mark.parametrize(("hide", "distinct"), [(False, False), (True, False), (True, True)])
def test_finds_the_most_confident_rules_of_each_side(backend, hide, distinct, top, smoothing):
    graph, rng = random_graph(top), random.Random(top)
    sources = [*range(10), *range(5), graph.num_nodes - 1]
    hidden = [random_hidden(graph, s, rng) if hide else NO_EDGE for s in sources]
    heads = [r if r >= 0 and q % 3 else rng.randrange(6) for q, (_, r, _) in enumerate(hidden)]
    row = [*range(-1, 10), 3, graph.num_nodes - 1]
    check(graph, sources, heads, row, hidden, top, smoothing, distinct)


@pytest.mark.parametrize("distinct", [False, True])
def test_rules_between_hubs_are_exact_too(backend, distinct):
    # Nodes 0 to 4 are hubs, whose overlaps the kernel keeps, and whose bodies repeat.
    rng, spokes = random.Random(0), range(5, 150)
    edges = [(x, r, hub) for x in spokes for r in range(3) for hub in range(5)]
    edges = [edge for edge in edges if rng.random() < 0.7 / (1 + edge[2])]
    edges += [(rng.choice(spokes), rng.randrange(3), rng.choice(spokes)) for _ in range(200)]
    graph = Graph(150, [*edges, (0, 0, 0), (0, 0, 1), (1, 2, 0)])
    own = [rng.choice([t for t in graph.triples if t[0] == s]) for s in (0, 1, 5, 6, 7, 8)]
    hidden = [*own, *((s, r, ALL) for s, r, _ in own), *own[1:], NO_EDGE, *[NO_EDGE] * len(own)]
    sources, heads, _ = zip(*own * 4)
    for row in [0, 1, 1, 2, 3, 4, 9, -1], range(5, 13):
        check(graph, sources, heads, list(row), hidden, 3, 5.0, distinct)


def test_rules_with_the_same_supporters_count_once(backend):
    # Nodes 0 and 1 both cause 2 and 3, and node 1 treats 4. Node 5 causes 2 as well.
    graph = Graph(6, [(0, 0, 2), (0, 0, 3), (1, 0, 2), (1, 0, 3), (5, 0, 2), (1, 1, 4)])
    args = graph.csr, ids([0]), ids([1]), ids([[4]]), None, 2, 0.0
    assert best_constant_rules(*args)[0][0, 0, 0].tolist() == [1, 0.5]
    assert best_constant_rules(*args, distinct=True)[0][0, 0, 0].tolist() == [1, 0]


@pytest.mark.parametrize("hidden", [None, (1, 0, 1), (3, 2, 4), (3, 2, ALL), (1, 0, ALL)])
def test_the_cases_of_a_rule_give_its_confidence(hidden):
    graph = dense_graph()
    s, r, _ = hidden or (2, 1, None)
    triple = hidden and ids([hidden])
    query = ids([s]), ids([r]), ids([range(9)])
    confidence, edge = (part[0] for part in best_constant_rules(graph.csr, *query, triple, 3, 5.0))
    assert (edge >= 0).sum() > 5
    for c, side, rank in (edge >= 0).nonzero().tolist():
        found = rule_cases(graph.csr, s, r, c, triple, side, edge[c, side, rank])
        ends = (c, INVERSE[r], s) if side else (s, r, c)
        expected = cases(
            graph.without(hidden or NO_EDGE), *ends, *graph.triples[edge[c, side, rank]][1:]
        )
        assert (found.body.tolist(), found.support.tolist()) == expected
        assert len(found.support) / (len(found.body) + 5) == pytest.approx(
            confidence[c, side, rank]
        )
    with pytest.raises(ValueError, match="edge -1 is not"):
        rule_cases(graph.csr, s, r, 0, triple, 0, -1)


@pytest.mark.parametrize("shape", [(0, 3), (2, 0)])
def test_no_queries_or_candidates_give_no_rules(backend, shape):
    candidates = torch.zeros(shape, dtype=torch.int64)
    zeros = candidates.new_zeros(shape[0])
    found = best_constant_rules(random_graph(0).csr, zeros, zeros, candidates, None, 2, 1.0)
    assert [part.shape for part in found] == [(*shape, 2, 2)] * 2
