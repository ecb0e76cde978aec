"""The ranker's loss, with its gradient and the diagonal of its Hessian."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_polo import distributed
from torch_polo.ops.rows import add_rows
from torch_polo.ops.segments import expand_ranges, segment_logsumexp, segment_sum, to_ptr
from torch_polo.ops.softmax_loss import Contest, softmax_loss
from torch_polo.ops.sparse_product import sparse_product, sparse_product_backward
from torch_polo.ranker.examples import Examples
from torch_polo.ranker.ranker import CASES

_LANES = 16  # the dense columns are padded to whole vectors


class _Block(NamedTuple):
    """Examples as the kernels take them."""

    examples: Examples
    ptr: Tensor  # [n + 1]
    used: Tensor  # the dense columns that are not all zero here
    dense: Tensor  # [m, those columns and padding]
    log_times: Tensor  # [m]
    columns: Tensor  # the counts' columns that occur here
    column: Tensor  # [entries] int32: each entry's place among those


class SoftmaxLoss:
    """The sum of :func:`softmax_loss` over all examples, as a function of the ranker's weights.

    Weights are flat: ``[rows, width, CASES, 2]`` for the counts, then ``[rows, CASES, columns]``.
    Each process holds some of the examples, and every result is summed over all.
    """

    def __init__(self, examples: list[Examples], rows: int, width: int) -> None:
        self.rows, self.num_counts = rows, rows * width * CASES
        self.blocks = [self._block(part) for part in examples if part.answer.any()]

    def only(self, kept: Callable[[Examples], Tensor]) -> "SoftmaxLoss":
        """The loss on those candidates that ``kept`` marks in each part of the examples."""
        loss = copy.copy(self)
        parts = (block.examples.only(kept(block.examples)) for block in self.blocks)
        loss.blocks = [
            block._replace(examples=part, log_times=part.times.log())
            for block, part in zip(self.blocks, parts)
        ]
        return loss

    def __call__(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and its gradient."""
        total, grad = weight.new_zeros(1, dtype=torch.float64), torch.zeros_like(weight)
        for block in self.blocks:
            contest = self._contest(block, weight)
            total += contest.loss.sum(dtype=torch.float64)
            self._add(grad, block, block.examples.features.value, contest.error, contest.grad)
        distributed.add_up(total)
        distributed.add_up(grad)
        return total[0], grad

    def curvature(self, weight: Tensor) -> Tensor:
        """About the Hessian's diagonal: each feature's variance under the softmax, summed."""
        diagonal = torch.zeros_like(weight)
        for block in self.blocks:
            part, query, size = block.examples, block.examples.query, len(block.ptr) - 1
            logit = (self._contest(block, weight).score + block.log_times).clamp(min=-1e30)
            prob = (logit - segment_logsumexp(logit, query, size)[query]).clamp(min=-40).exp()
            mean = add_rows(query, block.dense * prob[:, None], size)  # [n, columns]
            prob *= part.times > 0
            by = segment_sum(part.answer.float(), query, size)[query] * prob
            squares = mean.index_select(0, query).sub_(block.dense).square_().mul_(by[:, None])
            dense = add_rows(part.features.cell, squares, self.rows * CASES)
            # A count is mostly zero, so it varies as if each candidate alone had it.
            by *= 1 - prob / part.times.clamp(min=1)
            self._add(diagonal, block, part.features.value.square(), by, dense)
        distributed.add_up(diagonal)
        return diagonal

    def reciprocal_ranks(self, weight: Tensor) -> float:
        """The sum of the answers' reciprocal ranks. Ties take the mean rank."""
        total = weight.new_zeros(1)
        for block in self.blocks:
            part, score = block.examples, self._contest(block, weight).score
            answer = part.answer.nonzero()[:, 0]
            query = part.query[answer]
            owner, rival = expand_ranges(block.ptr[query], block.ptr[query + 1])
            ahead = ((score[rival] - score[answer][owner]).sign() + 1) / 2
            ahead *= (part.times * ~part.answer)[rival]
            total += (1 + segment_sum(ahead, owner, len(answer))).reciprocal().sum()
        distributed.add_up(total)
        return float(total)

    def counts_per_answer(self, like: Tensor) -> float:
        """The mean number of an answer's counts that are not zero."""
        sums = like.new_zeros(2)
        for part, *_ in self.blocks:
            sums += torch.stack(
                [part.answer.index_select(0, part.features.slot).count_nonzero(), part.answer.sum()]
            )
        distributed.add_up(sums)
        return float(sums[0] / sums[1].clamp(min=1))

    def _block(self, part: Examples) -> _Block:
        features = part.features
        occurs = features.column.bincount(minlength=self.num_counts) > 0
        column = (occurs.cumsum(0) - 1).int().index_select(0, features.column)
        used = features.dense.abs().amax(0).nonzero()[:, 0]
        padded = torch.cat([used, used.new_zeros(-len(used) % _LANES)])  # padding has no weight
        dense = features.dense.gather(1, padded.expand(len(features.cell), -1))
        ptr, columns = to_ptr(part.sizes), occurs.nonzero()[:, 0]
        return _Block(part, ptr, used, dense, part.times.log(), columns, column)

    def _parts(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        counts, dense = flat[: 2 * self.num_counts], flat[2 * self.num_counts :]
        return counts.view(-1, 2), dense.view(self.rows * CASES, -1)

    def _contest(self, block: _Block, weight: Tensor) -> Contest:
        (counts, dense), features = self._parts(weight), block.examples.features
        own, size = counts.index_select(0, block.columns), len(features.cell)
        counted = sparse_product(features.slot, block.column, features.value, own, size)
        dense = pad(dense[:, block.used], (0, block.dense.size(1) - len(block.used)))
        rest = counted, block.log_times, block.examples.answer
        return softmax_loss(block.ptr, features.cell, block.dense, dense, *rest)

    def _add(self, to: Tensor, block: _Block, value: Tensor, by: Tensor, dense: Tensor) -> None:
        """Add ``Σ by · value`` over the candidates to the counts, and ``dense`` to the rest."""
        counts, cells = self._parts(to)
        slot, size = block.examples.features.slot, len(block.columns)
        summed = sparse_product_backward(slot, block.column, value, by, size)
        counts.index_put_((block.columns,), summed, accumulate=True)
        cells.index_add_(1, block.used, dense[:, : len(block.used)])
