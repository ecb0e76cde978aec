"""Weighted logistic regression with a Gaussian prior, lower bounds and an offset for each group."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

_STEPS, _HALVINGS = 50, 20
_TOLERANCE = 1e-3  # in units of log likelihood


class Prior(NamedTuple):
    """``[columns]`` each."""

    mean: Tensor
    deviation: Tensor
    least: Tensor


def regress(
    x: Tensor,
    label: Tensor,
    weight: Tensor,
    prior: Prior,
    group: Tensor,
    spread: Tensor,
    start: tuple[Tensor, Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """Find the most probable weights and offsets by projected Newton steps, in float64.

    Args:
        x: ``[n, columns]``. The last column is constant.
        label: ``[n]``, 0 or 1.
        weight: ``[n]``.
        prior: That of the columns' weights.
        group: ``[n]`` ids.
        spread: ``[groups]``, the standard deviation of each offset's prior.
        start: Weights and offsets that are nearly right.
    """
    precision, firmness = prior.deviation**-2, spread**-2

    def loss(w: Tensor, offset: Tensor) -> float:
        z = x @ w + offset[group]
        penalty = precision @ (w - prior.mean).square() + firmness @ offset.square()
        return float(weight @ (softplus(z) - label * z) + penalty / 2)

    if start is None:
        w, offset = prior.mean.clone(), torch.zeros_like(spread)
        w[-1] = (weight @ label).log() - (x @ w + weight.log()).logsumexp(0)
    else:
        w, offset = start
    best = loss(w, offset)
    for _ in range(_STEPS):
        p = (x @ w + offset[group]).sigmoid()
        error, curve = weight * (p - label), weight * p * (1 - p)
        slope = x.T @ error + precision * (w - prior.mean)
        offset_slope = (firmness * offset).index_add_(0, group, error)
        hessian, cross, diagonal = _hessian(x, curve, prior, group, spread)
        slope -= cross.T @ (offset_slope / diagonal)
        step = _bounded_step(hessian, slope, prior.least - w)
        offset_step = -(offset_slope + cross @ step) / diagonal
        for halving in range(_HALVINGS):
            trial = w + step / 2**halving, offset + offset_step / 2**halving
            if (value := loss(*trial)) < best:
                break
        else:
            break
        (w, offset), gain, best = trial, best - value, value
        if gain < _TOLERANCE:
            break
    return w.maximum(prior.least), offset


def influence(
    x: Tensor, weight: Tensor, prior: Prior, group: Tensor, spread: Tensor, w: Tensor, logit: Tensor
) -> Tensor:
    """``[n]``: how much higher a row's fitted ``logit`` is with the label 1 than with 0.

    One Newton step gives ``weight · xᵀ H⁻¹ x``, for the Hessian ``H`` of the offsets and of those
    weights ``w`` that are not at their bound. The other arguments are those of :func:`regress`.
    """
    p, free = logit.sigmoid(), w > prior.least
    hessian, cross, diagonal = _hessian(x, weight * p * (1 - p), prior, group, spread)
    own = x.T[free] - (cross.T / diagonal)[free][:, group]
    return weight * ((hessian[free][:, free].inverse() @ own * own).sum(0) + 1 / diagonal[group])


def _hessian(
    x: Tensor, curve: Tensor, prior: Prior, group: Tensor, spread: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The weights' block once the offsets are eliminated, the mixed block, and their diagonal."""
    weighted = x.T * curve
    sums = x.new_zeros(x.size(1), len(spread))
    cross = sums.scatter_add_(1, group.expand_as(weighted), weighted).T
    diagonal = (spread**-2).index_add_(0, group, curve)
    own = weighted @ x + (prior.deviation**-2).diag()
    return own - (cross.T / diagonal) @ cross, cross, diagonal


def _bounded_step(hessian: Tensor, slope: Tensor, least: Tensor) -> Tensor:
    """The minimum of the quadratic model with ``step >= least``, by Murty's pivoting."""
    held = (least >= 0) & (slope > 0)
    for _ in range(20 * len(slope)):
        step, free = least.where(held, 0), ~held
        step[free] = torch.linalg.solve(hessian[free][:, free], -(slope + hessian @ step)[free])
        wrong = (slope + hessian @ step < 0).where(held, step < least).nonzero()
        if not len(wrong):
            break
        held[wrong[0]] = ~held[wrong[0]]
    return step.maximum(least)
