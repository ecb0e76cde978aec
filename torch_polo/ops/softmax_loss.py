"""The ranker's scores, loss and derivatives, for examples that a solver visits many times."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_polo.ops.backends import kernels
from torch_polo.ops.checks import expect, expect_index, expect_range
from torch_polo.ops.registry import run_kernel
from torch_polo.ops.segments import segment_logsumexp, segment_sum, to_ptr, weighted_runs
from torch_polo.ops.sparse_product import sparse_product, sparse_product_backward

_NO_RIVAL = -1e30  # finite, so that a query without rivals has a loss of 0 and no NaN
_LEAST_LOG_SHARE = -40  # keeps exp and its products clear of denormal numbers, which are slow


class Block(NamedTuple):
    """``m`` candidates of ``n`` queries. Make one with :meth:`of`, since the kernel trusts it."""

    ptr: Tensor  # [n + 1]: each query's part of the candidates
    cell: Tensor  # [m]: each candidate's row of the dense weights
    dense: Tensor  # [m, columns], finite
    log_times: Tensor  # [m]: the log of how many rivals each stands for; -inf for none
    answer: Tensor  # [m] bool
    entry_ptr: Tensor  # [n + 1]: each query's part of the entries
    slot: Tensor  # [entries] int32: each entry's candidate
    column: Tensor  # [entries] int32: its row of the counts' weights
    value: Tensor  # [entries, 2]

    @classmethod
    def of(
        cls,
        sizes: Tensor,
        candidates: Sequence[Tensor],
        entries: Sequence[Tensor],
        num_cells: int,
        num_counts: int,
    ) -> "Block":
        """Check the tensors, and group the entries by query.

        Args:
            sizes: ``[n]``, each query's number of candidates.
            candidates: ``cell``, ``dense``, ``log_times`` and ``answer``.
            entries: ``slot``, ``column`` and ``value``, in any order of entries.
            num_cells: The rows of the dense weights.
            num_counts: The rows of the counts' weights.
        """
        (cell, dense, log_times, answer), (slot, column, value) = candidates, entries
        expect_index("sizes", sizes, 0, len(cell) + 1, None)
        expect_index("cell", cell, 0, num_cells, int(sizes.sum()))
        expect("dense", dense, torch.float32, len(cell), None)
        expect("log_times", log_times, torch.float32, len(cell))
        expect("answer", answer, torch.bool, len(cell))
        expect("value", value, torch.float32, None, 2)
        for name, index, size in ("slot", slot, len(cell)), ("column", column, num_counts):
            expect(name, index, torch.int32, len(value))
            expect_range(name, index, 0, size)
        query = torch.repeat_interleave(sizes.int()).index_select(0, slot)
        if (query[1:] < query[:-1]).any():
            query, order = query.sort(stable=True)
            slot, column, value = (t.index_select(0, order) for t in entries)
        entry_ptr = torch.searchsorted(query, torch.arange(len(sizes) + 1).to(query))
        return cls(to_ptr(sizes), cell, dense, log_times, answer, entry_ptr, slot, column, value)


class Wanted(IntEnum):
    """What :func:`softmax_loss` returns beside the loss."""

    SCORES = 0  # of all candidates; zero in a query without an answer
    GRADIENT = 1  # for each of the flattened `counts`, and then of `dense`
    CURVATURE = 2  # likewise


def softmax_loss(
    blocks: Sequence[Block], counts: Tensor, dense: Tensor, wanted: Wanted
) -> tuple[Tensor, Tensor]:
    """The cross-entropy of each answer against the rivals of its query.

    A candidate's score ``s`` is its dense values times ``dense[cell]``, plus ``value ·
    counts[column]`` for each of its entries. With ``Z = Σ times_c · exp(s_c)`` over the rivals
    ``c`` of the answer ``a``'s query::

        loss = Σ_a log(1 + Z / exp(s_a))
        miss_a = Z / (Z + exp(s_a))
        d loss / d s_a = -miss_a
        d loss / d s_c = times_c · exp(s_c) / Z · Σ_a miss_a

    A query's answers do not compete with each other, as in filtered ranking. The curvature is about
    the Hessian's diagonal: each feature's variance under its query's softmax, once for each answer.
    A count is mostly zero, so it varies as if each candidate alone had it.

    Args:
        blocks: The examples, which were made for weights of these sizes. The kernel is fastest if
            candidates of one cell stand together.
        counts: ``[num_counts, 2]`` weights.
        dense: ``[num_cells, columns]`` weights.
        wanted: The second result.

    Returns:
        The loss as ``[1]`` in float64, which is zero unless the gradient is wanted; and the rest.
    """
    expect("counts", counts, torch.float32, None, 2)
    expect("dense", dense, torch.float32, None, None)
    if any(block.dense.size(1) != dense.size(1) for block in blocks):
        raise ValueError("dense must have as many columns as each block")
    if kernels() is not None and dense.is_cpu:
        return run_kernel("softmax_loss", [list(b) for b in blocks], counts, dense, int(wanted))
    loss = dense.new_zeros(1, dtype=torch.float64)
    contests = (_Contest(block, counts, dense) for block in blocks)
    if wanted == Wanted.SCORES:
        return loss, torch.cat([counts[:0, 0], *(contest.score for contest in contests)])
    sums = torch.zeros_like(counts), torch.zeros_like(dense)
    for contest in contests:
        if wanted == Wanted.GRADIENT:
            loss += contest.add_gradient(*sums)
        else:
            contest.add_curvature(*sums)
    return loss, torch.cat([part.flatten() for part in sums])


class _Contest:
    """The PyTorch form, for one block."""

    def __init__(self, block: Block, counts: Tensor, dense: Tensor) -> None:
        self.block, self.size = block, len(block.ptr) - 1
        self.query = torch.repeat_interleave(block.ptr.diff())
        self.answers = self._by_query(block.answer.float(), self.query)  # [m]
        counted = sparse_product(block.slot, block.column, block.value, counts, len(block.cell))
        own = dense.index_select(0, block.cell).mul_(block.dense) @ dense.new_ones(dense.size(1))
        self.score = (own + counted) * (self.answers > 0)

    def add_gradient(self, counts: Tensor, dense: Tensor) -> Tensor:
        """Returns the loss."""
        share, log_total = self._softmax(self.block.answer)
        place = self.block.answer.nonzero()[:, 0]
        margin = log_total[place] - self.score[place]
        miss = margin.sigmoid()
        error = share * self._by_query(miss, self.query[place])
        error[place] = -miss
        self._add_dense(dense, self.block.dense, error)
        self._add_counts(counts, self.block.value, error)
        return softplus(margin).sum(dtype=torch.float64)

    def add_curvature(self, counts: Tensor, dense: Tensor) -> None:
        block = self.block
        share, _ = self._softmax(torch.zeros_like(block.answer))
        mean, by = weighted_runs(block.dense, block.ptr, share), self.answers * share
        self._add_dense(dense, mean.index_select(0, self.query).sub_(block.dense).square_(), by)
        own = share * (-block.log_times.clamp(min=0)).exp()
        self._add_counts(counts, block.value.square(), by * (1 - own))

    def _softmax(self, left_out: Tensor) -> tuple[Tensor, Tensor]:
        """``[m]`` each: the shares, and the log of their denominator."""
        logit = (self.score + self.block.log_times).clamp(min=_NO_RIVAL)
        logit.masked_fill_(left_out, _NO_RIVAL)
        log_total = segment_logsumexp(logit, self.query, self.size).index_select(0, self.query)
        share = (logit - log_total).clamp_(min=_LEAST_LOG_SHARE).exp_().mul_(logit > _NO_RIVAL)
        return share, log_total

    def _by_query(self, values: Tensor, query: Tensor) -> Tensor:
        return segment_sum(values, query, self.size).index_select(0, self.query)

    def _add_dense(self, to: Tensor, values: Tensor, by: Tensor) -> None:
        # Sums over runs of one cell are many times faster than a sum for each candidate.
        cells, lengths = self.block.cell.unique_consecutive(return_counts=True)
        to.index_add_(0, cells, weighted_runs(values, to_ptr(lengths), by))

    def _add_counts(self, to: Tensor, values: Tensor, by: Tensor) -> None:
        to += sparse_product_backward(self.block.slot, self.block.column, values, by, len(to))
