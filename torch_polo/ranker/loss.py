"""The ranker's loss, with its gradient and the diagonal of its Hessian."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_polo import distributed
from torch_polo.ops.precision import without_autocast
from torch_polo.ops.sparse_product import sparse_product, sparse_product_backward
from torch_polo.ranker.examples import Examples
from torch_polo.ranker.ranker import CASES, Features, dense_scores

_NO_RIVAL = -1e9  # finite, so that a query without rivals has a loss of 0 and no NaN
_LEAST_LOG_PROB = -40  # any less would give denormal numbers, which are slow


class _Block(NamedTuple):
    """Examples, with the counts' columns renumbered so that only those that occur take room."""

    features: Features
    columns: Tensor  # [m]: the column that each new number stands for
    excluded: Tensor  # [n, k]: 0 for a rival, or else _NO_RIVAL
    query: Tensor  # [answers]: each answer's query
    slot: Tensor  # [answers]: its place in the flattened [n, k]


class SoftmaxLoss:
    """The cross-entropy of each answer against its query's rivals, summed over the answers.

    With scores ``s``, and ``Z = Σ exp(s_c)`` over the rivals ``c`` of the answer ``a``'s query::

        loss = Σ_a log(1 + Z / exp(s_a))
        miss_a = Z / (Z + exp(s_a))
        d loss / d s_a = -miss_a
        d loss / d s_c = exp(s_c) / Z · Σ_a miss_a

    A query's answers do not compete with each other, as in filtered ranking. Weights are flat:
    ``[rows, width, CASES, 2]`` for the counts, then ``[rows, CASES, columns]``. Each process holds
    some of the examples, and every result is summed over all.
    """

    def __init__(self, examples: list[Examples], rows: int, width: int) -> None:
        self.rows, self.num_counts = rows, rows * width * CASES
        self.blocks = [self._block(part) for part in examples if part.answer.any()]

    def __call__(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and its gradient."""
        total, grad = weight.new_zeros(1, dtype=torch.float64), torch.zeros_like(weight)
        for block in self.blocks:
            margin, share = self._contest(block, weight)
            total += softplus(margin).sum(dtype=torch.float64)
            miss = margin.sigmoid()
            error = share.mul_(miss.new_zeros(len(share)).index_add_(0, block.query, miss)[:, None])
            error.view(-1)[block.slot] = -miss
            self._add(grad, block, block.features, error)
        distributed.add_up(total)
        distributed.add_up(grad)
        return total[0], grad

    def curvature(self, weight: Tensor) -> Tensor:
        """About the Hessian's diagonal: each feature's variance under the softmax, summed."""
        diagonal = torch.zeros_like(weight)
        for block in self.blocks:
            features = block.features
            score = self._scores(block, weight)
            listed = score + block.excluded
            listed.view(-1)[block.slot] = score.view(-1)[block.slot]
            prob = listed.softmax(1)
            answers = block.query.bincount(minlength=len(prob))[:, None]
            centred = features.dense - (features.dense * prob[:, None]).sum(2, keepdim=True)
            squares = features._replace(dense=centred.square_(), value=features.value.square())
            self._add(diagonal, block, squares, answers * prob, answers * prob * (1 - prob))
        distributed.add_up(diagonal)
        return diagonal

    def reciprocal_ranks(self, weight: Tensor) -> float:
        """The sum of the answers' reciprocal ranks. Ties take the mean rank."""
        total = weight.new_zeros(1)
        for block in self.blocks:
            score = self._scores(block, weight)
            own, rivals = score.view(-1)[block.slot, None], (score + block.excluded)[block.query]
            total += (1 + (rivals > own).sum(1) + (rivals == own).sum(1) / 2).reciprocal().sum()
        distributed.add_up(total)
        return float(total)

    def _block(self, part: Examples) -> _Block:
        features, slot = part.features, part.answer.flatten().nonzero()[:, 0]
        occurs = features.column.new_zeros(self.num_counts, dtype=torch.bool)
        occurs[features.column] = True
        columns = occurs.nonzero()[:, 0]
        number = torch.empty_like(occurs, dtype=torch.int32)
        number[columns] = torch.arange(len(columns), dtype=torch.int32, device=slot.device)
        features = features._replace(column=number.index_select(0, features.column))
        excluded = torch.zeros_like(part.rival, dtype=torch.float32).where(part.rival, _NO_RIVAL)
        return _Block(features, columns, excluded, slot // part.rival.size(1), slot)

    def _parts(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        counts, dense = flat[: 2 * self.num_counts], flat[2 * self.num_counts :]
        return counts.view(-1, 2), dense.view(self.rows, CASES, -1)

    def _scores(self, block: _Block, weight: Tensor) -> Tensor:
        """``[n, k]``."""
        (counts, dense), features = self._parts(weight), block.features
        own, size = counts.index_select(0, block.columns), block.excluded.numel()
        counted = sparse_product(features.slot, features.column, features.value, own, size)
        return dense_scores(features, dense).add_(counted.view_as(block.excluded))

    def _contest(self, block: _Block, weight: Tensor) -> tuple[Tensor, Tensor]:
        """``log Z - s_a`` for each answer, and ``[n, k]``, each rival's share of its ``Z``."""
        score = self._scores(block, weight)
        own = score.view(-1)[block.slot]
        peak = score.add_(block.excluded).amax(1, keepdim=True)
        share = score.sub_(peak).clamp_(min=_LEAST_LOG_PROB).exp_()
        total = share.sum(1, keepdim=True)
        return (peak + total.log())[block.query, 0] - own, share.div_(total)

    def _add(
        self, to: Tensor, block: _Block, x: Features, by: Tensor, counts_by: Tensor | None = None
    ) -> None:
        """Add ``Σ by · x`` over the candidates to flat weights; ``by`` is ``[n, k]``."""
        counts, dense = self._parts(to)
        counts_by = (by if counts_by is None else counts_by).flatten()
        summed = sparse_product_backward(x.slot, x.column, x.value, counts_by, len(block.columns))
        counts.index_add_(0, block.columns, summed)
        bare = by * x.bare_candidate
        with without_autocast(by.device):
            by_case = torch.stack([by - bare, bare], dim=1) @ x.dense.mT  # [n, 2, columns]
        dense.view(2 * self.rows, -1).index_add_(0, 2 * x.row + x.bare_source, by_case.flatten(1))
