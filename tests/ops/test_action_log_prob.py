import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_polo import ops

from .oracle import STAY, VARIANTS, Graph, batch, ids, policy, random_states


def assert_scores(graph, states, joint, expected):
    """Score every action that can be named, in reverse so that they are not sorted."""
    sizes = len(states.node), STAY + 1, graph.num_nodes
    wanted = torch.full(sizes, -math.inf, dtype=torch.float64)
    for i, actions in enumerate(expected):
        wanted[i][tuple(zip(*actions))] = torch.tensor(list(actions.values()), dtype=torch.float64)
        wanted[i, STAY] = actions[STAY, states.node[i].item()]
    chosen = torch.cartesian_prod(*map(torch.arange, sizes)).flip(0).T
    found = ops.action_log_prob(graph.csr, states, *chosen, joint=joint).flip(0).view(sizes)
    torch.testing.assert_close(found, wanted.to(found.dtype), atol=2e-5, rtol=1e-6)


@pytest.mark.parametrize("joint", [True, False])
@pytest.mark.parametrize("variant", VARIANTS)
def test_open_actions_equal_brute_force_and_others_are_impossible(backend, variant, joint):
    case = batch(variant)
    assert_scores(case.graph, case.states, joint, case.policy[joint])


@pytest.mark.parametrize("joint", [True, False])
def test_large_logits_do_not_overflow(backend, joint):
    case = batch("weighted", torch.float64)
    states = case.states._replace(query=case.states.query * 1000)
    assert_scores(case.graph, states, joint, policy(case.graph, states, joint))


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(st.lists(st.tuples(*[st.integers(0, 3)] * 4), min_size=1, max_size=12), st.booleans())
def test_any_small_graph_with_each_edge_hidden_in_turn(entries, joint):
    graph = Graph(5, [entry[:3] for entry in entries], [entry[3] / 2 for entry in entries])
    nodes = [end for edge in graph.edges for end in edge[::2]]
    states = random_states(graph, nodes, [edge for edge in graph.edges for _ in "st"], seed=0)
    expected = policy(graph, states, joint)
    for name in ops.available_backends():
        with ops.use_backend(name):
            assert_scores(graph, states, joint, expected)


def test_no_actions_give_no_scores(backend):
    case, none = batch("plain"), ids([])
    assert ops.action_log_prob(case.csr, case.states, none, none, none).tolist() == []
