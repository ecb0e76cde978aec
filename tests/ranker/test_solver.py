"""`fit_weights` against SciPy, which is given the exact penalties on a dense design."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from torch_polo.ranker.effects import Effect, Slopes
from torch_polo.ranker.solver import fit_weights
from torch_polo.training.run import Allowance

NO_LIMIT = Allowance(0.0, math.inf)


@pytest.fixture(scope="module")
def task(problem):
    return problem((150, 8), (100, 6))


def effects_of(task):
    """Each weight has a part of its own, and the counts have scaled parts in common."""
    place, counts = torch.arange(task.size), torch.arange(task.num_counts)
    return [
        Effect(place, place, torch.ones(task.size), 3.0),
        Effect(counts, counts % 4, torch.linspace(0.5, 2, task.num_counts), 1.0),
    ]


def slopes_of(task, below=0.0, above=0.0):
    return Slopes(torch.full((task.size,), below), torch.full((task.size,), above))


def reference(task, base, effects, slopes):
    """The best weights, and the objective as a function of the weights.

    The least L2 penalty of effects that move the weights by `d` is `d' C^-1 d / 2`, where `C` is
    the sum of `A A' / penalty` over their matrices. With `w = up - down`, L1 is linear.
    """
    covariance = torch.zeros(task.size, task.size, dtype=torch.float64)
    for effect in effects:
        matrix = torch.zeros_like(covariance)
        matrix[effect.place, effect.group] = effect.factor.double()
        covariance += matrix @ matrix.T / effect.penalty
    precision, cost = covariance.inverse(), torch.cat([slopes.above, slopes.below]).double()
    bounds = [(0, 0 if slope == math.inf else None) for slope in cost.tolist()]
    cost = cost.nan_to_num(posinf=0)

    def total(parts):
        weight = torch.sub(*parts.chunk(2))
        moved = weight - base
        return task.plain_loss(weight) + moved @ precision @ moved / 2 + cost @ parts

    def with_gradient(parts):
        parts = torch.tensor(parts, requires_grad=True)
        value = total(parts)
        return value.item(), torch.autograd.grad(value, parts)[0].numpy()

    found = minimize(with_gradient, np.zeros(len(cost)), jac=True, bounds=bounds, tol=1e-10)
    assert found.success
    best = torch.sub(*torch.tensor(found.x).chunk(2)).float()
    return best, lambda w: float(total(torch.cat([w, -w]).clamp(min=0).double()))


def solve_both(task, base, slopes, tolerance):
    effects = effects_of(task)
    weight, _ = fit_weights(task.loss, base, effects, slopes, NO_LIMIT)
    best, objective = reference(task, base, effects, slopes)
    gain = objective(torch.zeros_like(best)) - objective(best)
    assert -1e-3 < objective(weight) - objective(best) < 0.005 * gain
    assert best.abs().max() > 10 * tolerance
    torch.testing.assert_close(weight, best, atol=tolerance, rtol=0)
    return weight, best


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_finds_the_optimum_under_hierarchical_l2(task, start):
    solve_both(task, torch.linspace(-start, start, task.size), slopes_of(task), 0.03)


def test_finds_the_optimum_among_non_negative_weights(task):
    slopes = slopes_of(task)
    slopes.below[::2] = math.inf
    weight, best = solve_both(task, torch.zeros(task.size), slopes, 0.1)
    assert (best[::2] == 0).sum() > 5 and (weight[1::2] < -0.1).any()
    assert (weight[::2] >= 0).all()


@pytest.mark.parametrize(("below", "above"), [(4.0, 4.0), (8.0, 1.0), (math.inf, 3.0)])
def test_finds_the_optimum_under_l1_with_exact_zeros(task, below, above):
    weight, best = solve_both(task, torch.zeros(task.size), slopes_of(task, below, above), 0.1)
    assert (best == 0).sum() > 10
    assert (weight[best == 0] == 0).float().mean() > 0.8


def test_reports_the_loss_without_the_penalties(task):
    base = torch.zeros(task.size)
    weight, value = fit_weights(task.loss, base, effects_of(task), slopes_of(task), NO_LIMIT)
    assert value == pytest.approx(float(task.plain_loss(weight)), rel=1e-4)


def test_weights_without_an_effect_stay_as_they_are(task):
    base, place = torch.full((task.size,), 0.25), torch.arange(5)
    effects = [Effect(place, place, torch.ones(5), 1.0)]
    weight, _ = fit_weights(task.loss, base, effects, slopes_of(task), NO_LIMIT)
    assert (weight[:5] != 0.25).all() and (weight[5:] == 0.25).all()


def test_a_weight_that_no_example_has_gets_its_shared_part(problem):
    task = problem((40, 6))
    task.examples[0].features.dense[:, -1] = 0  # the last flat weight belongs to this column
    effects = [
        Effect(
            torch.tensor([task.size - 3, task.size - 1]), torch.zeros(2).long(), torch.ones(2), 1.0
        )
    ]
    weight, _ = fit_weights(task.loss, torch.zeros(task.size), effects, slopes_of(task), NO_LIMIT)
    assert weight[-1] == weight[-3] != 0


def test_without_time_the_weights_stay_usable(task):
    base = torch.full((task.size,), 0.25)
    weight, value = fit_weights(task.loss, base, effects_of(task), slopes_of(task), Allowance(0, 0))
    assert torch.equal(weight, base)
    assert value == pytest.approx(float(task.plain_loss(base)), rel=1e-5)
