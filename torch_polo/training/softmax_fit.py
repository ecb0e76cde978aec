"""Fits the ranker's weights: a softmax over each query's candidates, with L2 penalties."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from torch_polo import distributed
from torch_polo.ops.sparse_product import sparse_product, sparse_product_backward
from torch_polo.training.effects import Effect
from torch_polo.training.examples import Examples
from torch_polo.training.run import Allowance

_ITERATIONS = 60
_MEMORY = 10  # pairs of steps that L-BFGS keeps
_WALL = 10.0  # how much steeper than the loss is the penalty on a weight that must not be negative


class Problem:
    """The loss as a function of flat weights: two for each metapath, then the dense ones."""

    def __init__(self, examples: list[Examples], metapaths: int, rows: int) -> None:
        self.examples, self.metapaths, self.rows = examples, metapaths, rows

    def scores(self, part: Examples, weight: Tensor) -> Tensor:
        """``[n, k]``."""
        sparse, dense = weight[: 2 * self.metapaths], weight[2 * self.metapaths :]
        score = sparse_product(*part[4:], sparse.view(-1, 2), part.rival.numel())
        by_row = dense.view(self.rows, 1, -1)[part.row]
        score = score.view(part.rival.shape) + (by_row @ part.dense)[:, 0]
        return score.masked_fill_(~part.rival, -torch.inf)

    def loss(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The summed loss and its gradient."""
        total, grad = weight.new_zeros(1, dtype=torch.float64), torch.zeros_like(weight)
        for part in self.examples:
            log_prob, answer = self.scores(part, weight).log_softmax(1), part.answer[:, None]
            total -= log_prob.gather(1, answer).sum(dtype=torch.float64)
            error = log_prob.clamp_(min=-40).exp_()  # any smaller would be slow denormal numbers
            error.scatter_(1, answer, error.gather(1, answer) - 1)
            self._add(grad, part, part.value, error, error[:, None] @ part.dense.mT)
        distributed.add_up(total)
        distributed.add_up(grad)
        return total[0], grad

    def curvature(self, weight: Tensor) -> Tensor:
        """About the diagonal of the loss's Hessian."""
        diagonal = torch.zeros_like(weight)
        for part in self.examples:
            prob = self.scores(part, weight).softmax(1)
            centred = part.dense - part.dense @ prob[..., None]
            variance = prob[:, None] @ centred.square_().mT
            self._add(diagonal, part, part.value.square(), prob * (1 - prob), variance)
        distributed.add_up(diagonal)
        return diagonal

    def _add(self, to: Tensor, part: Examples, value: Tensor, by: Tensor, dense: Tensor) -> None:
        sparse = sparse_product_backward(*part[4:6], value, by.flatten(), self.metapaths)
        to[: 2 * self.metapaths] += sparse.flatten()
        to[2 * self.metapaths :].view(self.rows, -1).index_add_(0, part.row, dense[:, 0])


def fit_weights(
    problem: Problem, base: Tensor, effects: list[Effect], not_negative: Tensor, time: Allowance
) -> tuple[Tensor, float]:
    """Find the effects on ``base`` that minimise the penalised loss.

    Returns:
        The weights, and their loss without the penalty.
    """
    groups: list[Tensor] = []
    penalties: list[Tensor] = []
    for effect in effects:
        distinct, group = effect.group.unique(return_inverse=True)
        groups.append(group + sum(map(len, penalties)))
        penalties.append(base.new_full(distinct.shape, effect.penalty))
    group, penalty = torch.cat(groups), torch.cat(penalties)
    place, factor = torch.cat([e.place for e in effects]), torch.cat([e.factor for e in effects])

    # Measuring each number by its own curvature lets rare and common relations converge together.
    curvature, wall = problem.curvature(base), torch.zeros_like(base)
    wall[not_negative] = _WALL * (curvature[not_negative] + 1)
    unit = penalty.index_add(0, group, factor.square() * (curvature + wall / 2)[place]).rsqrt()
    scaled = torch.zeros_like(unit)
    best = math.inf, math.inf, base

    def closure() -> Tensor:
        nonlocal best
        theta = scaled * unit
        weight = base.index_add(0, place, factor * theta[group])
        loss, grad = problem.loss(weight)
        below = weight.clamp(max=0)
        grad += wall * below
        scaled.grad = unit * (penalty * theta).index_add_(0, group, factor * grad[place])
        total = loss + ((penalty * theta) @ theta + (wall * below) @ below) / 2
        if total < best[0]:
            best = float(total), float(loss), weight
        if time.used() >= 1:
            raise TimeoutError
        return total

    optimizer = torch.optim.LBFGS(
        [scaled],
        max_iter=_ITERATIONS,
        tolerance_change=1e-2,
        history_size=_MEMORY,
        line_search_fn="strong_wolfe",
    )
    with suppress(TimeoutError):
        optimizer.step(closure)
    _, loss, weight = best
    return weight.index_copy(0, not_negative, weight[not_negative].clamp(min=0)), loss
