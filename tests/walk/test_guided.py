"""The guided estimate of the mass that reaches an answer, against an enumeration of all walks."""

import math
from dataclasses import replace

import pytest
import torch

from torch_polo import Rule
from torch_polo.ops import ALL, walk_guided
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


def loss_and_gradient(small, queries, generator=None):
    loss, _ = small.agent.loss(queries, generator)
    return loss.detach(), gradient(loss, small)


@pytest.mark.parametrize("channels", [8, 80])
@pytest.mark.parametrize(("hops", "bare_end"), [(1, None), (2, None), (4, None), (3, 0), (3, 2)])
def test_the_kernel_for_whole_walks_has_the_gradient_of_the_single_steps(
    world, monkeypatch, hops, channels, bare_end
):
    rules = [Rule("a", ["b"], 0.5), Rule("b", ["c"], 0.9)]
    sizes = {"max_hops": hops, "lstm_channels": channels, "num_walks": 5000}
    small = world("default", rules, rule_weight=4, **sizes)
    queries = small.ask(*[(h, r, t) for h in range(7) for r in range(5) for t in range(7)])
    if bare_end is not None:
        node = queries.triples()[:, bare_end]
        withheld = torch.stack([node, queries.relation, torch.full_like(node, ALL)], dim=1)
        queries = replace(queries, withheld=withheld)
    whole = loss_and_gradient(small, queries)
    monkeypatch.setattr(walk_guided, "has_kernel", lambda *_: False)
    torch.testing.assert_close(whole, loss_and_gradient(small, queries), rtol=1e-3, atol=2e-5)


def test_narrow_walks_give_the_loss_an_unbiased_reward_and_gradient(world):
    """The gradient of the mass is the mass times that of its log."""
    small, generator, samples = world("default", num_walks=3), torch.Generator().manual_seed(0), []
    for _ in range(400):
        loss, slope = loss_and_gradient(small, small.ask(QUERY), generator)
        samples.append((-loss).exp() * torch.cat([torch.ones(1), -slope]) * (loss != 0))
    exact, samples = small.end_mass(QUERY)[1], torch.stack(samples)
    truth = torch.cat([exact.detach()[None], gradient(exact, small)])
    assert samples[:, 0].std() > 0.05 * exact  # the width does bind
    error, noise = (samples.mean(0) - truth).norm(), samples.std(0).norm() / len(samples) ** 0.5
    assert error < 4 * noise < 0.2 * truth.norm()


def test_walks_without_a_gradient_find_the_same_metapaths(world):
    small = world("default")
    queries = small.ask(QUERY, (0, 0, 6), (1, 3, 0), (3, 2, 3))

    def masses():
        query, steps, log_mass = guided_walks(small.agent, queries, 5000)
        return {
            (q, *own): m for q, own, m in zip(query.tolist(), steps.tolist(), log_mass.tolist())
        }

    assert torch.no_grad()(masses)() == pytest.approx(masses(), abs=1e-4)


@pytest.mark.parametrize("layers", [1, 2])
def test_a_second_derivative_is_an_error(world, layers):
    small = world("default", num_layers=layers)
    weight = small.agent.policy.from_node.weight
    (slope,) = torch.autograd.grad(
        small.agent.loss(small.ask(QUERY), None)[0], weight, create_graph=True
    )
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(slope.square().sum(), weight)
