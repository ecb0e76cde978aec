"""The ranker's loss, with its gradient and the diagonal of its Hessian."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from torch_polo import distributed
from torch_polo.ops.segments import expand_ranges, segment_sum
from torch_polo.ops.softmax_loss import Block, Wanted, softmax_loss
from torch_polo.ranker.examples import Examples
from torch_polo.ranker.ranker import CASES
from torch_polo.walk.overlap import overlapped


class SoftmaxLoss:
    """The sum of :func:`softmax_loss` over all examples, as a function of the ranker's weights.

    Weights are flat: ``[rows, width, CASES, 2]`` for the counts, then ``[rows, CASES, columns]``.
    Each process holds some of the examples, and every result is summed over all.
    """

    def __init__(self, examples: list[Examples], rows: int, width: int) -> None:
        self.num_cells, self.num_counts = rows * CASES, rows * width * CASES
        self.examples = [part for part in examples if part.answer.any()]
        self.device = examples[0].answer.device if examples else torch.device("cpu")
        self.blocks = list(overlapped(self._block, self.examples, self.device))
        self.tilt: Tensor | None = None  # a gradient that is taken off

    def only(self, kept: Callable[[Examples], Tensor]) -> "SoftmaxLoss":
        """The loss on those candidates that ``kept`` marks in each part of the examples."""
        loss = copy.copy(self)
        loss.examples = [part.only(kept(part)) for part in self.examples]
        loss.blocks = [
            block._replace(log_times=part.times.log(), answer=part.answer)
            for block, part in zip(self.blocks, loss.examples)
        ]
        return loss

    def tilted(self, gradient: Tensor) -> "SoftmaxLoss":
        """The loss minus ``gradient · weight``."""
        loss = copy.copy(self)
        loss.tilt = gradient
        return loss

    def with_counts(self, used: Tensor) -> "SoftmaxLoss":
        """The loss as if no counts occurred but those of a ``[rows, width]`` mask."""
        loss, used = copy.copy(self), used.repeat_interleave(CASES)

        def select(block: Block) -> Block:
            entry = used.index_select(0, block.column).nonzero()[:, 0]
            own = (t.index_select(0, entry) for t in (block.slot, block.column, block.value))
            return Block(*block[:5], torch.searchsorted(entry, block.entry_ptr), *own)

        loss.blocks = list(overlapped(select, self.blocks, self.device))
        return loss

    def __call__(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and its gradient."""
        total, grad = self._find(weight, Wanted.GRADIENT)
        distributed.add_up(total)
        distributed.add_up(grad)
        if self.tilt is None:
            return total[0], grad
        return total[0] - self.tilt @ weight, grad - self.tilt

    def curvature(self, weight: Tensor) -> Tensor:
        """About the Hessian's diagonal."""
        _, diagonal = self._find(weight, Wanted.CURVATURE)
        distributed.add_up(diagonal)
        return diagonal

    def reciprocal_ranks(self, weight: Tensor) -> float:
        """The sum of the answers' reciprocal ranks. Ties take the mean rank."""
        total, sizes = weight.new_zeros(1), [len(block.cell) for block in self.blocks]
        scores = self._find(weight, Wanted.SCORES)[1].split(sizes)
        for part, block, score in zip(self.examples, self.blocks, scores):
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

        def count(block: Block) -> Tensor:
            entries = block.answer.index_select(0, block.slot).count_nonzero()
            return torch.stack([entries, block.answer.sum()])

        sums = sum(overlapped(count, self.blocks, self.device), like.new_zeros(2))
        distributed.add_up(sums)
        return float(sums[0] / sums[1].clamp(min=1))

    def _block(self, part: Examples) -> Block:
        cell, dense, *entries = part.features
        candidates = cell, dense, part.times.log(), part.answer
        return Block.of(part.sizes, candidates, entries, self.num_cells, self.num_counts)

    def _find(self, weight: Tensor, wanted: Wanted) -> tuple[Tensor, Tensor]:
        counts, dense = weight[: 2 * self.num_counts], weight[2 * self.num_counts :]
        return softmax_loss(self.blocks, counts.view(-1, 2), dense.view(self.num_cells, -1), wanted)
