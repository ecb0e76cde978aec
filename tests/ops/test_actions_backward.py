import pytest
import torch

from torch_polo import ops
from torch_polo.ops.policy import action_table, find_actions

from .oracle import VARIANTS, batch, ids, threads

LEARNED = "query", "rel_emb", "node_emb", "bias"
both_policies = pytest.mark.parametrize("joint", [True, False])


def trainable(states, names=LEARNED):
    present = [name for name in names if getattr(states, name) is not None]
    leaves = {name: getattr(states, name).clone().requires_grad_() for name in present}
    return states._replace(**leaves), list(leaves.values())


def gradients(values, leaves):
    loss = sum((value * torch.linspace(-1, 2, len(value))).sum() for value in values)
    return torch.autograd.grad(loss, leaves, materialize_grads=True)


def some_actions(case, joint):
    """Open actions of most states, one of them twice."""
    chosen = [(i, *a) for i, row in enumerate(case.policy[joint]) for a in list(row)[::3] if i % 7]
    return ids([*chosen, chosen[0]]).T


def by_autograd(case, states, joint, *chosen):
    """Log probabilities and entropies that torch differentiates by itself."""
    table = action_table(case.csr, states, joint)
    terms = -table.log_prob.exp() * table.log_prob
    entropy = terms.new_zeros(len(states.node)).index_add(0, table.state, terms)
    return table.log_prob[find_actions(case.csr, table, *chosen)], entropy


@both_policies
def test_gradcheck(backend, joint):
    case = batch("weighted", torch.float64, hub=False)
    chosen = some_actions(case, joint)

    def function(*values):
        states = case.states._replace(**dict(zip(LEARNED, values)))
        generator = torch.Generator().manual_seed(0)
        sample = ops.sample_actions(case.csr, states, joint=joint, generator=generator)
        return *sample[2:], ops.action_log_prob(case.csr, states, *chosen, joint=joint)

    assert torch.autograd.gradcheck(function, trainable(case.states)[1], fast_mode=True)


@both_policies
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("dtype", "sparse"), [(torch.float32, True), (torch.float64, False)])
def test_gradients_equal_those_of_autograd(backend, variant, joint, dtype, sparse):
    case = batch(variant, dtype)
    states, leaves = trainable(case.states)
    state, chosen = torch.arange(1, len(case.nodes)).repeat(2), some_actions(case, joint)
    sample = ops.sample_actions(case.csr, states, state, joint=joint, sparse=sparse)
    scored = ops.action_log_prob(case.csr, states, *chosen, joint=joint, sparse=sparse)
    tolerance = 2e-4 if dtype == torch.float32 else 1e-9
    for values, actions in (sample[2:], (state, *sample[:2])), ([scored], chosen):
        found = gradients(values, leaves)
        expected = gradients(by_autograd(case, states, joint, *actions)[: len(values)], leaves)
        assert found[2].is_sparse == sparse
        if sparse:  # it claims to be coalesced
            assert (found[2].indices().diff() > 0).all()
        found = [grad.to_dense() for grad in found]
        torch.testing.assert_close(found, expected, atol=tolerance, rtol=tolerance)


@both_policies
def test_two_threads_repeat_exactly_and_agree_with_one(joint):
    case, found = batch("biased", torch.float64), []
    states, leaves = trainable(case.states)
    for count in 1, 2, 2:
        with threads(count):
            scored = ops.action_log_prob(case.csr, states, *some_actions(case, joint), joint=joint)
            found.append(gradients([scored], leaves))
    torch.testing.assert_close(found[0], found[1])
    torch.testing.assert_close(found[1], found[2], rtol=0, atol=0)


@both_policies
def test_frozen_embeddings_leave_the_other_gradients_alone(backend, joint):
    case, found = batch("weighted"), []
    for names in LEARNED, LEARNED[:2]:
        states, leaves = trainable(case.states, names)
        entropy = ops.sample_actions(case.csr, states, joint=joint).entropy
        found.append(gradients([entropy], leaves)[:2])
    torch.testing.assert_close(*found)


@both_policies
def test_an_impossible_action_has_no_gradient(backend, joint):
    case = batch("hidden")
    states, leaves = trainable(case.states)
    chosen = [
        (i, r, t) for i, node in enumerate(case.nodes) for s, r, t in case.hidden if s == node
    ]
    chosen = [(i, r, t) for i, r, t in chosen if r >= 0 and (r, t) not in case.policy[joint][i]]
    scored = ops.action_log_prob(case.csr, states, *ids([*chosen, (0, 5, 0)]).T, joint=joint)
    assert chosen and scored.isneginf().all()
    assert not any(grad.any() for grad in gradients([scored], leaves))
