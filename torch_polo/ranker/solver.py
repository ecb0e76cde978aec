"""Minimises the ranker's penalised loss with L-BFGS."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo import distributed
from torch_polo.ops.precision import without_autocast
from torch_polo.ranker.effects import Effect, Slopes
from torch_polo.ranker.loss import SoftmaxLoss
from torch_polo.training.run import Allowance
from torch_polo.walk.overlap import stop_if_abandoned

_MEMORY = 10  # pairs of steps that L-BFGS keeps
_TOLERANCE = 1e-2  # a change of the summed loss that is too small to go on for
_WALL = 10.0  # the curvature of the smoothed L1 penalty, over that of the loss

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]


class _Design(NamedTuple):
    """All effects as one sparse matrix from the free numbers ``θ`` to the flat weights."""

    place: Tensor  # [entries]
    group: Tensor  # [entries]
    factor: Tensor  # [entries]

    def apply(self, base: Tensor, theta: Tensor) -> Tensor:
        return base.index_add(0, self.place, self.factor * theta.index_select(0, self.group))

    def transposed(self, base: Tensor, by: Tensor) -> Tensor:
        return base.index_add(0, self.group, self.factor * by.index_select(0, self.place))


def fit_weights(
    loss: SoftmaxLoss,
    base: Tensor,
    effects: list[Effect],
    slopes: Slopes,
    time: Allowance,
    iterations: int = 60,
    curvature: Tensor | None = None,
) -> tuple[Tensor, float]:
    """Minimise ``loss(w) + Σ penalty · θ² / 2 + L1(w)`` over ``w = base + effects(θ)``.

    L-BFGS needs a smooth objective, so the L1 penalty is replaced by its Moreau envelope
    ``min_z L1(z) + wall · (w - z)² / 2``, whose gradient is ``wall · w`` clamped between the two
    slopes. The result is that ``z``, which has exact zeros and keeps the signs.

    ``curvature`` is the loss's at ``base``, if the caller has it already.

    Returns:
        The flat weights, and their loss without the penalties.
    """
    curvature = loss.curvature(base) if curvature is None else curvature
    wall = _WALL * (curvature + 1) * (slopes.below + slopes.above > 0)
    # Only weights that occur in an example are followed while solving. The others get their shared
    # parts at the end.
    live = (curvature > 0).nonzero()[:, 0]
    whole, design, penalty = _stack(effects, live, len(base))
    own_wall, below, above = wall[live], -slopes.below[live], slopes.above[live]
    # A Jacobi preconditioner, with which rare and common relations converge together.
    squared = design._replace(factor=design.factor.square())
    unit = squared.transposed(penalty, curvature[live] + own_wall / 2).rsqrt()
    start = base[live]

    def solve(evaluate: Objective) -> tuple[Tensor, float]:
        scaled = torch.zeros_like(unit)
        best = math.inf, math.inf, scaled.clone()

        def closure() -> Tensor:
            nonlocal best
            theta = scaled * unit
            weight = design.apply(start, theta)
            value, grad = evaluate(weight)
            pull = (own_wall * weight).clamp_(below, above)
            scaled.grad = unit * design.transposed(penalty * theta, grad + pull)
            envelope = pull @ (weight - pull / (2 * own_wall.clamp(min=1)))
            total = value + (penalty * theta) @ theta / 2 + envelope
            stop_if_abandoned()
            if total < best[0]:
                best = float(total), float(value), theta
            if time.used_here() >= 1:
                raise TimeoutError
            return total

        optimizer = torch.optim.LBFGS(
            [scaled],
            max_iter=iterations,
            tolerance_change=_TOLERANCE,
            history_size=_MEMORY,
            line_search_fn="strong_wolfe",
        )
        with suppress(TimeoutError):
            optimizer.step(closure)
        return best[2].cpu(), best[1]

    def on_live(weight: Tensor) -> tuple[Tensor, Tensor]:
        value, grad = loss(base.index_copy(0, live, weight))
        return value, grad.index_select(0, live)

    if not len(penalty):
        return base, float(loss(base)[0])
    with without_autocast(base.device):
        theta, value = distributed.lead(solve, on_live, start)
    weight = whole.apply(base, theta.to(base))
    reach = [(slope / wall.clamp(min=1)) for slope in (-slopes.below, slopes.above)]
    return weight - weight.clamp(*reach), value


def _stack(effects: list[Effect], live: Tensor, size: int) -> tuple[_Design, _Design, Tensor]:
    """The design on all weights and on the ``live`` ones, and each free number's penalty.

    A free number that moves no live weight stays zero, and is left out.
    """
    number = live.new_full((size,), -1)
    number[live] = torch.arange(len(live), device=live.device)
    parts, penalties = [(live[:0], live[:0], live[:0].float())], [live[:0].float()]
    for effect in effects:
        if not len(effect.group):
            continue
        matters = effect.group.new_zeros(int(effect.group.max()) + 1, dtype=torch.bool)
        matters[effect.group[(number[effect.place] >= 0) & (effect.factor != 0)]] = True
        kept = matters[effect.group].nonzero()[:, 0]
        group = (matters.cumsum(0) - 1)[effect.group[kept]] + sum(map(len, penalties))
        parts.append((effect.place[kept], group, effect.factor[kept]))
        penalties.append(effect.factor.new_full((int(matters.sum()),), effect.penalty))
    whole = _Design(*map(torch.cat, zip(*parts)))
    place = number[whole.place]
    kept = (place >= 0).nonzero()[:, 0]
    return whole, _Design(place[kept], whole.group[kept], whole.factor[kept]), torch.cat(penalties)
