import math
from collections import defaultdict

import pytest
import torch

from torch_polo import ops

from .oracle import VARIANTS, batch, ids, rows, threads


def goals(case):
    """Some ends of hidden edges, some core nodes and the isolated node."""
    ends = [edge[2] if q % 2 and edge[2] >= 0 else q % 9 for q, edge in enumerate(case.hidden)]
    return [*ends[:-1], case.graph.num_nodes - 1]


def within(graph, goal, hops):
    near = {goal}
    for _ in range(hops):
        near |= {t for s, _, t in graph.triples if s in near}
    return near


def expand(case, hops, width, **options):
    generator = torch.Generator().manual_seed(3)
    args = case.prefix, ids(goals(case)), hops, width
    return ops.expand_guided(*case.search, *args, generator=generator, **options)


@pytest.mark.parametrize("hops", [0, 1, 2])
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_wide_sample_is_every_step_that_can_reach_the_goal(backend, variant, hops):
    case, expected = batch(variant), []
    for q, goal in enumerate(goals(case)):
        near = within(case.graph.without(case.hidden[q]), goal, hops)
        expected += [(*step, 0.0) for step in case.steps(q) if step[2] in near]
    assert sorted(rows(*expand(case, hops, 1000))) == sorted(expected)


def test_past_the_budget_no_step_is_lost(backend):
    case = batch("hidden")
    exact, rough = (set(rows(*expand(case, 2, 1000, budget=budget))) for budget in (10**6, 0))
    assert exact < rough
    assert rough <= {(*step, 0.0) for q in range(len(case.groups)) for step in case.steps(q)}
    assert rows(*expand(case, 1, 1000, budget=0)) == rows(*expand(case, 1, 1000))


@pytest.mark.parametrize(("variant", "budget"), [("biased", 25), ("weighted", 10**6)])
def test_one_seed_gives_one_sample_on_any_back_end_and_threads(backend, variant, budget):
    case = batch(variant)
    with ops.use_backend("torch"):
        expected = expand(case, 2, 3, budget=budget)
    with threads(1):
        one = expand(case, 2, 3, budget=budget)
    with threads(2):
        two = expand(case, 2, 3, budget=budget)
    assert expected.score.max() > 0
    torch.testing.assert_close(one, expected)
    torch.testing.assert_close(one, two, rtol=0, atol=0)


def test_priority_sampling_is_unbiased(backend):
    case, q, repeats, width = batch("weighted", hub=False), 3, 2000, 4
    group, prefix = case.groups[q], case.prefix.tolist()
    pick = ids(group).repeat(repeats)
    own = {name: getattr(case.states, name)[pick] for name in ("node", "query", "hidden", "bias")}
    args = torch.arange(repeats + 1) * len(group), case.score[pick], case.prefix[pick]
    goal = torch.ones(repeats, dtype=torch.int64)
    steps = ops.expand_guided(
        case.csr, case.states._replace(**own), *args, goal, 2, width, budget=0
    )

    mass, estimates = case.steps(q), defaultdict(lambda: [0.0] * repeats)
    for parent, r, t, correction in rows(*steps):
        repeat, i = divmod(parent, len(group))
        estimates[prefix[group[i]], r, t][repeat] += mass[group[i], r, t] * math.exp(correction)
    merged = case.merged(q)
    assert len(merged) > 2 * width
    table = torch.tensor([estimates[key] for key in merged])
    assert ((table > 0).sum(0) == width).all()
    table, expected = (
        torch.cat([table, table.sum(0, True)]),
        [*merged.values(), sum(merged.values())],
    )
    error = table.mean(1) - torch.tensor(expected)
    assert (error.abs() < 4 * table.std(1) / repeats**0.5 + 1e-4).all()


@pytest.mark.parametrize(("hops", "budget"), [(-1, 0), (8, 0), (0, -1)])
def test_bad_limits_are_refused(hops, budget):
    with pytest.raises(ValueError, match="hops_left must be"):
        expand(batch("plain"), hops, 1, budget=budget)
