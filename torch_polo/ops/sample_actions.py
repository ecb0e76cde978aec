"""Scores whole neighbourhoods and samples actions from them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_polo.ops.actions_backward import register_backward
from torch_polo.ops.checks import as_index, expect, expect_index
from torch_polo.ops.csr import CSR
from torch_polo.ops.policy import (
    SCHEMA,
    States,
    action_table,
    arguments,
    expect_states,
    state_blocks,
    unpack,
)
from torch_polo.ops.registry import define
from torch_polo.ops.segments import group_ptr, segment_sum


class Sample(NamedTuple):
    """One action for each walk, and each state's entropy."""

    relation: Tensor
    neighbour: Tensor
    log_prob: Tensor
    entropy: Tensor


def sample_actions(
    csr: CSR,
    states: States,
    state: Tensor | None = None,
    *,
    joint: bool = True,
    sparse: bool = False,
    generator: torch.Generator | None = None,
) -> Sample:
    """Draw actions from the softmax over each state's whole neighbourhood.

    No ``[walks, degree, dim]`` tensor is made, in either pass. The log probabilities and entropies
    are differentiable, and the draws do not depend on the number of threads.

    Args:
        csr: The graph.
        states: The states and their scores' parameters.
        state: ``[walks]``, the state of each walk. By default each state has one walk.
        joint: One softmax over all actions, or else the two-level policy.
        sparse: Give ``states.node_emb`` a sparse gradient.
        generator: A CPU generator, by default torch's own.

    Returns:
        ``relation``, ``neighbour`` and ``log_prob``, each ``[walks]``, and ``entropy``, ``[n]``.

    Example:
        >>> from torch_polo.ops import build_csr
        >>> csr = build_csr(torch.tensor([[0], [1]]), torch.tensor([0]), 2, torch.tensor([1, 0]))
        >>> states = States(torch.tensor([0]), torch.ones(1, 8), torch.ones(3, 4), torch.ones(2, 4))
        >>> sample_actions(csr, states).log_prob.exp()  # either the one edge, or staying put
        tensor([0.5000])
    """
    args = arguments(csr, states)
    node, query = args[1:3]
    state = torch.arange(len(node), device=node.device) if state is None else state
    state = as_index("state", state)
    noise = torch.rand(state.numel(), 2, generator=generator).to(query)
    # The differentiable results come first, as torch's tracing expects.
    log_prob, entropy, relation, neighbour = _op(*args, joint, state, noise, sparse)
    return Sample(relation, neighbour, log_prob, entropy)


def _check(csr: CSR, states: States, joint: bool, state: Tensor, noise: Tensor, _: bool) -> None:
    expect_states(csr, states)
    expect_index("state", state, 0, len(states.node), None)
    expect("noise", noise, states.query.dtype, len(state), 2)


def _invert(prob: Tensor, start: Tensor, stop: Tensor, u: Tensor) -> Tensor:
    """The item of ``[start, stop)`` at which the running sum of ``prob`` passes ``u``."""
    total = torch.cat([prob.new_zeros(1), prob.nan_to_num(0)]).double().cumsum(0)
    wanted = total[start] + u * (total[stop] - total[start])
    return (torch.searchsorted(total, wanted, right=True) - 1).clamp(start, stop - 1)


def _reference(
    csr: CSR, states: States, joint: bool, state: Tensor, noise: Tensor, _: bool
) -> tuple[Tensor, ...]:
    log_prob, entropy = noise.new_empty(len(state)), noise.new_empty(len(states.node))
    relation, neighbour = state.new_empty(len(state)), state.new_empty(len(state))
    for run, part in state_blocks(csr, states):
        own = (run.start <= state) & (state < run.stop)
        drawn = _sample(csr, part, joint, state[own] - run.start, noise[own])
        log_prob[own], entropy[run], relation[own], neighbour[own] = drawn
    return log_prob, entropy, relation, neighbour


def _sample(
    csr: CSR, states: States, joint: bool, state: Tensor, noise: Tensor
) -> tuple[Tensor, ...]:
    table = action_table(csr, states, joint)
    count, log_prob = len(states.node), table.log_prob
    edges, segments = table.ptr, group_ptr(table.branches.state, count)
    outer = table.branches.log_prob.exp()
    segment = _invert(outer, segments[state], segments[state + 1], noise[:, 0])
    row = _invert(table.inner_log_prob.exp(), edges[segment], edges[segment + 1], noise[:, 1])
    entropy = segment_sum(-log_prob.exp() * log_prob, table.state, count)
    return log_prob[row], entropy, table.relation[row], table.neighbour[row]


def _fake(csr: CSR, states: States, joint: bool, state: Tensor, *_: Any) -> tuple[Tensor, ...]:
    ids, values = state.new_empty, states.query.new_empty
    return values(state.shape), values(states.node.shape), ids(state.shape), ids(state.shape)


_op = define(
    f"sample_actions({SCHEMA}, bool joint, Tensor state, Tensor noise, bool sparse) "
    "-> (Tensor, Tensor, Tensor, Tensor)",
    check=unpack(_check),
    reference=unpack(_reference),
    fake=unpack(_fake),
)
register_backward(_op, lambda args, results: (args[0], *results[2:]))
