"""The log probability of given actions."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_polo.ops.actions_backward import expect_chosen, register_backward
from torch_polo.ops.checks import as_index
from torch_polo.ops.csr import CSR
from torch_polo.ops.policy import (
    SCHEMA,
    States,
    action_table,
    arguments,
    chosen_branches,
    find_actions,
    list_branches,
    state_blocks,
    unpack,
)
from torch_polo.ops.registry import define


def action_log_prob(
    csr: CSR,
    states: States,
    state: Tensor,
    relation: Tensor,
    neighbour: Tensor,
    *,
    joint: bool = True,
    sparse: bool = False,
) -> Tensor:
    """Score given actions, differentiably.

    Args:
        csr: The graph.
        states: The states and their scores' parameters.
        state: ``[m]``, the state that takes each action.
        relation: ``[m]``. To stay put, give ``csr.num_relations`` and any neighbour.
        neighbour: ``[m]``.
        joint: One softmax over all actions, or else the two-level policy.
        sparse: Give ``states.node_emb`` a sparse gradient.

    Returns:
        ``[m]`` log probabilities: -inf for a step that is hidden or not in the graph.

    Example:
        >>> from torch_polo.ops import build_csr
        >>> csr = build_csr(torch.tensor([[0], [1]]), torch.tensor([0]), 2, torch.tensor([1, 0]))
        >>> zero, one = torch.tensor([0]), torch.tensor([1])
        >>> states = States(zero, torch.ones(1, 8), torch.ones(3, 4), torch.ones(2, 4))
        >>> action_log_prob(csr, states, state=zero, relation=zero, neighbour=one).exp()
        tensor([0.5000])
    """
    chosen = map(as_index, ("state", "relation", "neighbour"), (state, relation, neighbour))
    return _op(*arguments(csr, states), joint, *chosen, sparse)


def _reference(csr: CSR, states: States, joint: bool, *rest: Any) -> Tensor:
    state, relation, neighbour, _ = rest
    log_prob = states.query.new_empty(len(state))
    for run, part in state_blocks(csr, states):
        own = (run.start <= state) & (state < run.stop)
        actions = state[own] - run.start, relation[own], neighbour[own]
        branches = None if joint else chosen_branches(csr, list_branches(csr, part), *actions[:2])
        table = action_table(csr, part, joint, branches)
        row = find_actions(csr, table, *actions)
        log_prob[own] = pad(table.log_prob, (0, 1), value=-torch.inf)[row]
    return log_prob


_op = define(
    f"action_log_prob({SCHEMA}, bool joint, Tensor state, Tensor relation, Tensor neighbour, "
    "bool sparse) -> Tensor",
    check=unpack(lambda *args: expect_chosen(*args[:-1])),
    reference=unpack(_reference),
    fake=unpack(lambda csr, states, joint, state, *_: states.query.new_empty(state.shape)),
)
register_backward(_op, lambda args, results: args[:3])
