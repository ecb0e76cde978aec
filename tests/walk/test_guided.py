"""The guided estimate of the mass that reaches an answer, against an enumeration of all walks."""

import math

import pytest
import torch

from torch_polo import Rule
from torch_polo.walk.guided import guided_walks

QUERY, STAY = (0, 0, 1), 6


def gradient(value, small):
    parameters = list(small.agent.policy.parameters())
    parts = torch.autograd.grad(value, parameters, retain_graph=True, materialize_grads=True)
    return torch.cat([part.flatten() for part in parts])


@pytest.mark.parametrize("query", [QUERY, (1, 3, 0), (2, 1, 5), (3, 2, 3)])
def test_wide_guided_walks_give_the_exact_mass_and_gradient(world, query):
    small = world("default")
    exact = small.end_mass(query)[query[2]]
    found = guided_walks(small.agent, small.ask(query), 5000).log_total(1).exp()[0]
    torch.testing.assert_close(found, exact, rtol=1e-4, atol=0)
    torch.testing.assert_close(gradient(found, small), gradient(exact, small), rtol=1e-3, atol=1e-6)


def test_narrow_guided_walks_and_their_gradient_are_unbiased(world):
    small, groups, size = world("default"), 20, 500
    exact = small.end_mass(QUERY)[1]
    generator, means, slopes = torch.Generator().manual_seed(0), [], []
    for _ in range(groups):
        arrivals = guided_walks(small.agent, small.ask(*[QUERY] * size), 3, generator)
        estimates = arrivals.log_total(size).exp()
        means.append(estimates.mean().detach())
        slopes.append(gradient(estimates.mean(), small))
    assert estimates.std() > 0.05 * exact  # the width does bind
    for samples, truth in (means, exact.detach()), (slopes, gradient(exact, small)):
        samples = torch.stack(samples)
        error, noise = (samples.mean(0) - truth).norm(), samples.std(0).norm() / groups**0.5
        assert error < 4 * noise < 0.2 * truth.norm()


def test_an_unreachable_answer_has_no_mass_and_adds_nothing_to_the_loss(world):
    small = world("default", num_walks=5000)
    queries = small.ask((0, 0, 6), QUERY, (6, 0, 0))
    total = guided_walks(small.agent, queries, 8).log_total(3)
    assert (total == -math.inf).tolist() == [True, False, True]
    loss, _ = small.agent.loss(queries, None)
    torch.testing.assert_close(loss, -small.end_mass(QUERY)[1].log())
    assert gradient(loss, small).isfinite().all()


def test_the_loss_is_the_log_of_the_expected_reward_with_the_rule_bonus(world):
    walks = world("default").walks(QUERY)
    ends = {walk: p for walk, p in walks.items() if walk[1][-1] == 1}
    body = tuple(r for r in max(ends, key=ends.get)[0] if r != STAY)
    rule = Rule("a", [["a", "b", "c", "a^-1", "b^-1"][r] for r in body], 0.5)
    small = world("default", [rule], num_walks=5000, rule_weight=4)
    reward = sum(
        p * (3 if tuple(r for r in relations if r != STAY) == body else 1)
        for (relations, _), p in ends.items()
    )
    torch.testing.assert_close(small.agent.loss(small.ask(QUERY), None)[0], -reward.log())
