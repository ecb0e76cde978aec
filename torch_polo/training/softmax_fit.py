"""Fits the ranker's weights: a softmax over each query's candidates, with L2 penalties."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo import distributed
from torch_polo.ops.sparse_product import sparse_product, sparse_product_backward
from torch_polo.training.run import Allowance

_MEMORY = 10  # pairs of steps that L-BFGS keeps


class Examples(NamedTuple):
    """The evidence on a batch of queries whose answer is among the candidates."""

    row: Tensor  # [n]
    answer: Tensor  # [n], the answer's column
    rival: Tensor  # [n, k]: whether the candidate takes part, the answer included
    dense: Tensor  # [n, k, columns]
    slot: Tensor  # [entries] int32
    metapath: Tensor  # [entries] int32
    value: Tensor  # [entries, 2]


class Effect(NamedTuple):
    """A set of free numbers ``theta`` that adds ``factor * theta[index]`` to the flat weights.

    Weights that share an index move together, which is how relations borrow from each other.
    """

    index: Tensor
    factor: Tensor
    penalty: float


class Problem:
    """The loss as a function of flat weights: those of the metapaths, then the dense ones."""

    def __init__(self, examples: list[Examples], metapaths: int, rows: int) -> None:
        self.examples, self.metapaths, self.rows = examples, metapaths, rows

    def scores(self, part: Examples, weight: Tensor) -> Tensor:
        """``[n, k]``."""
        sparse, dense = weight[: 2 * self.metapaths], weight[2 * self.metapaths :]
        score = sparse_product(*part[4:], sparse.view(-1, 2), part.rival.numel())
        score = score.view(*part.rival.shape, 1).transpose(1, 2)
        by_row = dense.view(self.rows, 1, -1)[part.row]
        score = (part.dense * by_row).sum(2) + score[:, 0]
        return score.masked_fill_(~part.rival, -torch.inf)

    def loss(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The summed loss and its gradient."""
        total, grad = weight.new_zeros(1, dtype=torch.float64), torch.zeros_like(weight)
        for part in self.examples:
            log_prob = self.scores(part, weight).log_softmax(1)
            total -= log_prob.gather(1, part.answer[:, None]).sum(dtype=torch.float64)
            error = log_prob.clamp_(min=-60).exp_()
            error[torch.arange(len(error)), part.answer] -= 1
            self._add(grad, part, part.value, error, (error[:, None] @ part.dense)[:, 0])
        distributed.add_up(total)
        distributed.add_up(grad)
        return total[0], grad

    def curvature(self, weight: Tensor) -> Tensor:
        """About the diagonal of the loss's Hessian."""
        diagonal = torch.zeros_like(weight)
        for part in self.examples:
            prob = self.scores(part, weight).softmax(1)
            centred = part.dense - prob[:, None] @ part.dense
            variance = (prob[:, None] @ centred.square_())[:, 0]
            self._add(diagonal, part, part.value.square(), prob * (1 - prob), variance)
        distributed.add_up(diagonal)
        return diagonal

    def _add(self, to: Tensor, part: Examples, value: Tensor, by: Tensor, dense: Tensor) -> None:
        sparse = sparse_product_backward(*part[4:6], value, by.flatten(), self.metapaths)
        to[: 2 * self.metapaths] += sparse.flatten()
        to[2 * self.metapaths :].view(self.rows, -1).index_add_(0, part.row, dense)


def fit_weights(
    problem: Problem, base: Tensor, effects: list[Effect], iterations: int, allowance: Allowance
) -> tuple[Tensor, float]:
    """Find the effects on ``base`` that minimise the penalised loss.

    Returns:
        The weights, and their loss without the penalty.
    """
    sizes = [int(effect.index.max()) + 1 for effect in effects]
    place = [effect.factor.nonzero()[:, 0] for effect in effects]
    starts = [sum(sizes[:i]) for i in range(len(sizes))]
    index = torch.cat([e.index[at] + start for e, at, start in zip(effects, place, starts)])
    factor = torch.cat([effect.factor[at] for effect, at in zip(effects, place)])
    penalty = torch.cat([base.new_full((size,), e.penalty) for e, size in zip(effects, sizes)])
    target = torch.cat(place)

    def weights(theta: Tensor) -> Tensor:
        return base.index_add(0, target, factor * theta[index])

    # Measuring each number by its own curvature lets rare and common relations converge together.
    unit = penalty.index_add(0, index, factor.square() * problem.curvature(base)[target]).rsqrt()
    scaled = torch.zeros_like(unit)
    best = [torch.inf, torch.inf, base]

    def closure() -> Tensor:
        theta = scaled * unit
        weight = weights(theta)
        loss, grad = problem.loss(weight)
        scaled.grad = unit * (penalty * theta).index_add_(0, index, factor * grad[target])
        total = loss + (penalty * theta.square()).sum(dtype=torch.float64) / 2
        if total < best[0]:
            best[:] = total, loss, weight
        if allowance.used() >= 1:
            raise TimeoutError
        return total

    optimizer = torch.optim.LBFGS(
        [scaled],
        max_iter=iterations,
        tolerance_change=1e-4,
        history_size=_MEMORY,
        line_search_fn="strong_wolfe",
    )
    with suppress(TimeoutError):
        optimizer.step(closure)
    return best[2], float(best[1])
