"""Hiding `(node, relation, ALL)` against really deleting those edges.

The scoring operators are covered by the "segments" variant of `oracle.batch`.
"""

import itertools

import pytest
import torch

from torch_polo import ops
from torch_polo.ops import lookup
from torch_polo.ops.best_constant_rules import best_constant_rules
from torch_polo.ops.mine_metapaths import mine_metapaths

from .oracle import NO_EDGE, STAY, assert_same, ids, padded, random_graph, rows

GRAPH = random_graph(2, weighted=True, hub=False)
NODES = torch.arange(GRAPH.num_nodes)
# Among them: a loop, a symmetric loop, and segments that the graph lacks.
SEGMENTS = [(s, r, ops.ALL) for s in (1, 2, 3, 9) for r in range(5)]
BODIES = [body for n in (1, 2, 3) for body in itertools.product(range(5), repeat=n)]


def test_lookups(backend):
    node, relation = torch.arange(-1, GRAPH.num_nodes), torch.arange(STAY)[:, None]
    for triple in [*SEGMENTS, *GRAPH.triples[::3], (1, 0, 9), (1, -1, ops.ALL), NO_EDGE]:
        csr, hidden, left = GRAPH.csr, ids([triple]), GRAPH.without(triple)
        assert (lookup.present(csr, hidden).tolist() == [[-1] * 3]) == (left is GRAPH)
        found = lookup.visible_degrees(csr, node, relation, hidden)
        assert torch.equal(found, lookup.degrees(left.csr, node, relation))
        found = lookup.visible_total_degrees(csr, node, hidden)
        assert found.tolist() == [0, *lookup.total_degrees(left.csr, NODES).tolist()]
        found = lookup.is_hidden(csr, hidden, NODES[:, None, None], relation, NODES)
        assert set(rows(*found.nonzero().T)) == set(GRAPH.triples) - set(left.triples)
        owner, step, edge = lookup.all_edges(csr, NODES, hidden.expand(len(NODES), 3))
        assert rows(owner, step, csr.col[edge]) == left.triples


@pytest.mark.parametrize("candidates", [[2], [*range(GRAPH.num_nodes)]])
def test_path_counts(backend, candidates):
    trie, source = ops.build_trie(ids([0] * len(BODIES)), padded(BODIES)), ids([1, 2, 3, 4])
    args = trie, source, 0 * source, ids([candidates] * len(source))
    for triple in SEGMENTS:
        found = ops.count_paths(GRAPH.csr, *args, ids([triple] * len(source)))
        expected = ops.count_paths(GRAPH.without(triple).csr, *args)
        assert len(expected.slot)
        assert_same(*({row[:2]: row[2:] for row in rows(*c)} for c in (found, expected)), 1e-5)


def test_mined_rules_with_constants(backend):
    source, relation = torch.cartesian_prod(NODES[1:5], torch.arange(5)).T
    args = source, relation, NODES.expand(len(source), -1)
    for triple in SEGMENTS:
        left = GRAPH.without(triple)
        hidden = ids([triple] * len(source))
        confidence, edge = best_constant_rules(GRAPH.csr, *args, hidden, 3, 2.0)
        expected, expected_edge = best_constant_rules(left.csr, *args, None, 3, 2.0)
        torch.testing.assert_close(confidence, expected)
        assert torch.equal(
            ids([*GRAPH.triples, NO_EDGE])[edge], ids([*left.triples, NO_EDGE])[expected_edge]
        )


def test_mined_metapaths(backend):
    for s, r, _ in SEGMENTS:
        edges = ids([(s, r, t) for t in GRAPH.step(s, r)], -1, 3)
        hidden = ids([(s, r, ops.ALL)]).expand_as(edges)
        found = mine_metapaths(GRAPH.csr, edges, 3, hidden=hidden)
        expected = mine_metapaths(GRAPH.without((s, r, ops.ALL)).csr, edges, 3)
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("triple", [(ops.ALL, 0, 1), (1, ops.ALL, 1), (1, 0, -3)])
def test_only_the_target_may_be_all(triple):
    with pytest.raises(ValueError, match="hidden holds"):
        mine_metapaths(GRAPH.csr, ids([(1, 0, 1)]), hidden=ids([triple]))
