"""The ranker's scores, loss and gradient, in one pass over each query's candidates."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_polo.ops.checks import expect, expect_index, expect_ptr
from torch_polo.ops.registry import define
from torch_polo.ops.segments import segment_logsumexp, segment_sum, to_ptr, weighted_rows

_NO_RIVAL = -1e30  # finite, so that a query without rivals has a loss of 0 and no NaN


class Contest(NamedTuple):
    """What :func:`softmax_loss` finds. All is zero for a query without an answer."""

    score: Tensor  # [m]
    loss: Tensor  # [n]
    error: Tensor  # [m]: d loss / d score
    grad: Tensor  # [cells, columns]: d loss / d weight


def softmax_loss(
    ptr: Tensor,
    cell: Tensor,
    dense: Tensor,
    weight: Tensor,
    counted: Tensor,
    log_times: Tensor,
    answer: Tensor,
) -> Contest:
    """The cross-entropy of each answer against the rivals of its query.

    With the scores ``s = dense · weight[cell] + counted``, and ``Z = Σ times_c · exp(s_c)`` over
    the rivals ``c`` of the answer ``a``'s query::

        loss = Σ_a log(1 + Z / exp(s_a))
        miss_a = Z / (Z + exp(s_a))
        d loss / d s_a = -miss_a
        d loss / d s_c = times_c · exp(s_c) / Z · Σ_a miss_a

    A query's answers do not compete with each other, as in filtered ranking. The kernel is fastest
    if candidates of one cell stand together, and ``columns`` is a multiple of 16.

    Args:
        ptr: ``[n + 1]``, each query's part of the ``m`` candidates.
        cell: ``[m]``, each candidate's row of ``weight``.
        dense: ``[m, columns]``.
        weight: ``[cells, columns]``.
        counted: ``[m]``, the rest of each score.
        log_times: ``[m]``, the log of how many rivals each stands for; -inf for none.
        answer: ``[m]`` bool.
    """
    return Contest(*_op(ptr, cell, dense, weight, counted, log_times, answer))


def _check(ptr: Tensor, cell: Tensor, dense: Tensor, weight: Tensor, *rest: Tensor) -> None:
    expect("dense", dense, torch.float32, None, None)
    expect("weight", weight, torch.float32, None, dense.size(1))
    expect_ptr("ptr", ptr, len(dense))
    expect_index("cell", cell, 0, len(weight), len(dense))
    for name, value in zip(("counted", "log_times", "answer"), rest):
        expect(name, value, torch.bool if name == "answer" else torch.float32, len(dense))


def _reference(
    ptr: Tensor, cell: Tensor, dense: Tensor, weight: Tensor, *rest: Tensor
) -> tuple[Tensor, ...]:
    counted, log_times, answer = rest
    query, size = torch.repeat_interleave(ptr.diff()), len(ptr) - 1

    def by_query(values: Tensor) -> Tensor:
        return segment_sum(values, query, size).index_select(0, query)

    own = weight.index_select(0, cell).mul_(dense) @ dense.new_ones(dense.size(1))
    score = (own + counted) * (by_query(answer.float()) > 0)
    logit = (score + log_times).clamp(min=_NO_RIVAL).masked_fill(answer, _NO_RIVAL)
    log_total = segment_logsumexp(logit, query, size).index_select(0, query)
    place = answer.nonzero()[:, 0]
    margin, asker = log_total[place] - score[place], query[place]
    miss = margin.sigmoid()
    # The floor keeps exp and the products below clear of denormal numbers, which are slow.
    share = (logit - log_total).clamp_(min=-40).exp_().mul_(logit > _NO_RIVAL)
    error = share * segment_sum(miss, asker, size).index_select(0, query)
    error[place] = -miss
    # Sums over runs of one cell are many times faster than a sum for each candidate.
    cells, lengths = cell.unique_consecutive(return_counts=True)
    every = torch.arange(len(cell), device=cell.device)
    runs = weighted_rows(dense, to_ptr(lengths), every, error)
    grad = torch.zeros_like(weight).index_add_(0, cells, runs)
    return score, segment_sum(softplus(margin), asker, size), error, grad


_op = define(
    "softmax_loss(Tensor ptr, Tensor cell, Tensor dense, Tensor weight, Tensor counted, "
    "Tensor log_times, Tensor answer) -> (Tensor, Tensor, Tensor, Tensor)",
    check=_check,
    reference=_reference,
    fake=lambda ptr, cell, dense, weight, *_: (
        dense.new_empty(cell.shape),
        dense.new_empty(ptr.size(0) - 1),
        dense.new_empty(cell.shape),
        weight.new_empty(weight.shape),
    ),
)
