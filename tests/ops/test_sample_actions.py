import math
from collections import Counter

import pytest
import torch
from scipy.stats import chisquare

from torch_polo import ops
from torch_polo.ops.policy import arguments

from .oracle import STAY, VARIANTS, Graph, batch, ids, random_states, rows, threads

both_policies = pytest.mark.parametrize("joint", [True, False])


def draw(case, walks, joint):
    state = torch.arange(len(case.nodes)).repeat(walks)
    generator = torch.Generator().manual_seed(1)
    return state, ops.sample_actions(case.csr, case.states, state, joint=joint, generator=generator)


@both_policies
@pytest.mark.parametrize("variant", VARIANTS)
def test_log_probabilities_and_entropies_equal_brute_force(backend, variant, joint):
    for dtype, tolerance in (torch.float32, 2e-5), (torch.float64, 1e-10):
        case = batch(variant, dtype)
        policy = case.policy[joint]
        state, sample = draw(case, 5, joint)
        log_prob = [policy[i][r, t] for i, r, t in rows(state, *sample[:2])]
        entropy = [-sum(math.exp(p) * p for p in actions.values()) for actions in policy]
        expected = [torch.tensor(values, dtype=dtype) for values in (log_prob, entropy)]
        torch.testing.assert_close(sample[2:], expected, atol=tolerance, rtol=0)


@both_policies
@pytest.mark.parametrize("variant", ["biased", "weighted"])
def test_samples_pass_a_chi_squared_test(backend, variant, joint):
    case, walks = batch(variant), 1000
    state, sample = draw(case, walks, joint)
    counts = Counter(rows(state, *sample[:2]))
    observed, expected = [0], [0.0]  # rare actions share the first cell
    for i, actions in enumerate(case.policy[joint]):
        for (r, t), log_prob in actions.items():
            count, mean = counts.pop((i, r, t), 0), walks * math.exp(log_prob)
            if mean < 5:
                observed[0], expected[0] = observed[0] + count, expected[0] + mean
            else:
                observed.append(count), expected.append(mean)
    assert not counts, "a closed action was drawn"
    assert chisquare(observed, expected, ddof=len(case.nodes) - 1).pvalue > 1e-3


@both_policies
@pytest.mark.parametrize("u", [0.0, 1 - 2**-24])
def test_the_most_extreme_draws_take_open_actions(backend, joint, u):
    case = batch("weighted")
    state = torch.arange(len(case.nodes))
    noise = torch.full((len(state), 2), u)
    args = *arguments(case.csr, case.states), joint, state, noise, False
    _, _, relation, neighbour = torch.ops.torch_polo.sample_actions(*args)
    assert all((r, t) in case.policy[joint][i] for i, r, t in rows(state, relation, neighbour))


@both_policies
def test_one_seed_gives_one_sample_on_any_back_end_and_threads(backend, joint):
    case = batch("weighted", torch.float64)
    with ops.use_backend("torch"):
        _, expected = draw(case, 20, joint)
    with threads(1):
        _, one = draw(case, 20, joint)
    with threads(2):
        _, two = draw(case, 20, joint)
    torch.testing.assert_close(one, expected)
    torch.testing.assert_close(one, two, rtol=0, atol=0)


@both_policies
def test_a_walk_with_no_open_edge_stays_put(backend, joint):
    graph = Graph(6, [(0, 0, 1), (2, 0, 3), (2, 0, 4)], [1.0, 0.0, 0.0])
    states = random_states(graph, [0, 1, 2, 5], [(0, 0, 1)] * 4, seed=0)
    sample = ops.sample_actions(graph.csr, states, joint=joint)
    assert rows(*sample) == [(STAY, node, 0, 0) for node in (0, 1, 2, 5)]


def test_a_graph_may_have_no_relations(backend):
    csr = ops.build_csr(ids([], 2, 0), ids([]), 2, ids([]))
    ones = torch.ones(2, 2)
    states = ops.States(ids([1]), torch.ones(1, 4), ones[:1], ones, ids([[-1, -1, -1]]))
    assert rows(*ops.sample_actions(csr, states)) == [(0, 1, 0, 0)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_states_give_no_samples_and_no_gradient(backend, dtype):
    graph = batch("plain").graph
    states = random_states(graph, [], [], seed=0, dtype=dtype)
    states.node_emb.requires_grad_()
    sample = ops.sample_actions(graph.csr, states)
    assert [(len(f), f.dtype) for f in sample] == [(0, torch.int64)] * 2 + [(0, dtype)] * 2
    sample.log_prob.sum().backward()
    assert not states.node_emb.grad.any()
