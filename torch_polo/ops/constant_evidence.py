"""Applies rules with constants to the candidates of queries."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect, expect_index
from torch_polo.ops.count_rule_paths import expect_bodies
from torch_polo.ops.csr import ALL, CSR, expect_hidden
from torch_polo.ops.lookup import (
    blocked,
    find_edges,
    find_segments,
    is_open,
    neighbours,
    present,
    segment_ranges,
)
from torch_polo.ops.registry import define
from torch_polo.ops.segments import expand_ranges, group_rows, lexsort, rank_in_group

_PAIRS = 2**14  # candidates that the PyTorch form takes at once


def constant_evidence(
    csr: CSR,
    rules: Sequence[Tensor],
    source: Tensor,
    relation: Tensor,
    candidates: Tensor,
    hidden: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Find the most confident rule ``head(X, constant) <= body(X, ..., end)`` for each candidate.

    Either the candidate is the constant and the source is X, or the other way round under the
    inverse relation. A body may walk neither the candidate's own edge nor a hidden one.

    Args:
        csr: The graph.
        rules: ``head``, ``constant``, ``body`` (``[m, length]``, padded with -1), ``end`` (-1 for
            any node), and the float32 ``confidence`` and ``held_out``. The rules are distinct, and
            sorted by constant, head, body and end.
        source: ``[n]`` nodes, or -1.
        relation: ``[n]`` query relations, or -1.
        candidates: ``[n, k]`` nodes, padded with -1.
        hidden: ``[n, 3]`` triples that the queries must not see, or ``[n]`` answers of the queries
            themselves. A rule that fires for a hidden edge counts with ``held_out`` in place of
            ``confidence``. If ``ALL`` hides every edge that a rule predicts, it has no support
            left and counts as 0, unless its ``held_out`` is no less than its ``confidence``, which
            marks a rule that was not measured on these edges.

    Returns:
        The ``[n, k]`` confidence, or 0, and the first rule that reaches it, or -1.

    Example:
        >>> from torch_polo.ops import build_csr
        >>> zero, half = torch.tensor([0]), torch.tensor([0.5])
        >>> csr = build_csr(torch.tensor([[0], [1]]), zero, 3, torch.tensor([1, 0]))
        >>> rules = zero, torch.tensor([2]), torch.tensor([[0]]), torch.tensor([1]), half, half
        >>> constant_evidence(csr, rules, zero, zero, torch.tensor([[1, 2]]))
        (tensor([[0.0000, 0.5000]]), tensor([[-1,  0]]))
    """
    if len(rules) != 6:
        raise ValueError(f"rules must hold 6 tensors, not {len(rules)}")
    source, relation = as_index("source", source), as_index("relation", relation)
    hidden = torch.full_like(source, -1) if hidden is None else as_index("hidden", hidden)
    if hidden.dim() == 1 and hidden.shape == source.shape == relation.shape:
        hidden = torch.stack([source, relation, hidden], 1)
    return _op(csr.tensors(), *rules, source, relation, as_index("candidates", candidates), hidden)


def _check(csr: CSR, *args: Tensor) -> None:
    head, constant, body, end, confidence, held_out, source, relation, candidates, hidden = args
    expect_index("head", head, 0, csr.num_relations, None)
    expect_index("constant", constant, 0, csr.num_nodes, len(head))
    expect_bodies(csr, body, len(head))
    expect_index("end", end, -1, csr.num_nodes, len(head))
    if not body.size(1) or ((end >= 0) & (body[:, 0] < 0)).any():
        raise ValueError("body needs a column, and a rule with an end needs a relation in it")
    for name, values in ("confidence", confidence), ("held_out", held_out):
        expect(name, values, torch.float32, len(head))
        if not (values >= 0).all():
            raise ValueError(f"{name} must be 0 or more")
    order = end.diff()
    for key in (*body.unbind(1)[::-1], head, constant):
        order = key.diff().where(key.diff() != 0, order)
    if (order <= 0).any():
        raise ValueError("rules must be distinct, and sorted by constant, head, body and end")
    expect_index("source", source, -1, csr.num_nodes, None)
    expect_index("relation", relation, -1, csr.num_relations, len(source))
    expect_index("candidates", candidates, -1, csr.num_nodes, len(source), None)
    expect_hidden(csr, hidden, len(source))


def _reference(csr: CSR, *args: Tensor) -> tuple[Tensor, Tensor]:
    head, constant, body, end, confidence, held_out, source, relation, candidates, hidden = args
    best = confidence.new_zeros(candidates.shape)
    best_rule = candidates.new_full(candidates.shape, -1)
    hidden = present(csr, hidden)
    keys = constant * csr.num_relations + head

    def fired(query: Tensor, y: Tensor, forward: bool) -> tuple[Tensor, Tensor]:
        """Each firing as an index into ``query`` and a rule."""
        s, r = source[query], relation[query]
        key = y * csr.num_relations + r if forward else s * csr.num_relations + csr.inverse[r]
        pair, rule = expand_ranges(
            torch.searchsorted(keys, key), torch.searchsorted(keys, key, right=True)
        )
        barred = [torch.stack([s, r, y], 1)[pair], hidden[query[pair]]]
        holds = _holds(csr, (s if forward else y)[pair], body[rule], end[rule], barred)
        return pair[holds], rule[holds]

    def worth(query: Tensor, rule: Tensor) -> Tensor:
        """Each rule's confidence without the support of what its query hides."""
        h, c, full, less = head[rule], constant[rule], confidence[rule], held_out[rule]
        x = blocked(csr, hidden[query], c, csr.inverse[h])
        lost = (find_edges(csr, x.clamp(min=-1), h, c) >= 0).nonzero()[:, 0]
        edge = torch.stack([x, h, c], 1)[lost]
        lost = lost[_holds(csr, x[lost], body[rule[lost]], end[rule[lost]], [edge, edge])]
        return full.index_put((lost,), less[lost]).masked_fill((x == ALL) & (less < full), 0)

    valid = (candidates >= 0) & ((source >= 0) & (relation >= 0))[:, None]
    for block in valid.nonzero().split(_PAIRS):
        query, column = block.unbind(1)
        y = candidates[query, column]
        (pair_a, rule_a), (pair_b, rule_b) = fired(query, y, True), fired(query, y, False)
        pair, rule = torch.cat([pair_a, pair_b]), torch.cat([rule_a, rule_b])
        value = worth(query[pair], rule)
        order = lexsort(pair, -value, rule)
        top = order[(rank_in_group(pair[order]) == 0) & (value[order] > 0)]
        best[query[pair[top]], column[pair[top]]] = value[top]
        best_rule[query[pair[top]], column[pair[top]]] = rule[top]
    return best, best_rule


def _holds(csr: CSR, start: Tensor, body: Tensor, end: Tensor, barred: list[Tensor]) -> Tensor:
    """Whether each body leads from ``start`` to ``end`` without walking a barred triple."""
    length = (body >= 0).sum(1)
    holds = length == 0
    item = (~holds).nonzero()[:, 0]
    node = start[item]

    def may_step(item: Tensor, node: Tensor, step: Tensor, to: Tensor) -> Tensor:
        first, second = (blocked(csr, triples[item], node, step) for triples in barred)
        return is_open(to, first) & is_open(to, second)

    for hop in range(body.size(1)):
        step, last = body[item, hop], length[item] == hop + 1
        arrived = find_edges(csr, node, step, end[item]) >= 0
        holds[item[last & arrived & may_step(item, node, step, end[item])]] = True
        # Either all neighbours are barred or at most two, so three settle a body with no end.
        first, stop = segment_ranges(csr, find_segments(csr, node, step))
        owner, edge = expand_ranges(first, stop.minimum(first + 3 * (last & (end[item] < 0))))
        holds[item[owner][may_step(item[owner], node[owner], step[owner], csr.col[edge])]] = True

        owner, to = neighbours(csr, node, step.masked_fill(last, -1))
        keep = may_step(item[owner], node[owner], step[owner], to)
        item, node = item[owner][keep], to[keep]
        distinct = group_rows(item, node)[1]
        item, node = item[distinct], node[distinct]
    return holds


def _fake(csr: CSR, *args: Tensor) -> tuple[Tensor, Tensor]:
    shape = args[-2].shape
    return args[0].new_empty(shape, dtype=torch.float32), args[0].new_empty(shape)


_op = define(
    "constant_evidence(Tensor[] csr, Tensor head, Tensor constant, Tensor body, Tensor end, "
    "Tensor confidence, Tensor held_out, Tensor source, Tensor relation, Tensor candidates, "
    "Tensor hidden) -> (Tensor, Tensor)",
    check=_check,
    reference=_reference,
    fake=_fake,
)
