"""The backward pass that ``sample_actions`` and ``action_log_prob`` share."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_polo.ops.checks import expect, expect_index
from torch_polo.ops.csr import CSR
from torch_polo.ops.first_order import first_order
from torch_polo.ops.policy import (
    SCHEMA,
    States,
    action_table,
    biased_actions,
    chosen_branches,
    expect_states,
    find_actions,
    list_branches,
    state_blocks,
    unpack,
)
from torch_polo.ops.registry import define, unknown_size
from torch_polo.ops.rows import sum_rows
from torch_polo.ops.segments import number_keys, pick, segment_sum, to_ptr, weighted_rows

Gradients = tuple[Tensor, Tensor, Tensor, Tensor, Tensor]
Chosen = tuple[Tensor, Tensor, Tensor]  # state, relation, neighbour


def expect_chosen(
    csr: CSR, states: States, joint: bool, state: Tensor, relation: Tensor, neighbour: Tensor
) -> None:
    """Require states, and actions that name them."""
    expect_states(csr, states)
    expect_index("state", state, 0, len(states.node), None)
    expect_index("relation", relation, 0, csr.num_relations + 1, len(state))
    expect_index("neighbour", neighbour, 0, csr.num_nodes, len(state))


def register_backward(op: Any, chosen: Callable[[Any, Any], Chosen]) -> None:
    """Give a scoring operator its gradient.

    Args:
        op: An operator whose arguments are ``SCHEMA``, ``joint``, any others, then ``sparse``.
            Its first result is the log probability, and an entropy may follow.
        chosen: Picks the actions out of the operator's further arguments and its results.
    """

    def setup(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        csr, *states, ctx.joint = inputs[:8]
        ctx.sparse, ctx.further = inputs[-1], len(inputs) - 7
        ctx.save_for_backward(*states, *chosen(inputs[8:], output), *csr)

    @first_order
    def backward(ctx: Any, *grads: Tensor) -> tuple[Any, ...]:
        saved = ctx.saved_tensors
        states, actions, csr = States(*saved[:6]), saved[6:9], list(saved[9:])
        grad_log_prob, grad_entropy = (*grads, None)[:2]
        wants_nodes = ctx.needs_input_grad[4]
        query, rel_emb, ids, rows, bias = _op(
            csr, *states, ctx.joint, *actions, grad_log_prob, grad_entropy, wants_nodes
        )
        node_emb = None
        if wants_nodes and ctx.sparse:
            node_emb = torch.sparse_coo_tensor(
                ids[None], rows, states.node_emb.shape, check_invariants=False, is_coalesced=True
            )
        elif wants_nodes:
            node_emb = torch.zeros_like(states.node_emb).index_add_(0, ids, rows)
        bias = None if states.bias is None else bias
        return [None] * len(csr), None, query, rel_emb, node_emb, None, bias, *[None] * ctx.further

    torch.library.register_autograd(op, backward, setup_context=setup)


def _check(csr: CSR, states: States, joint: bool, *rest: Any) -> None:
    state, relation, neighbour, grad_log_prob, grad_entropy, _ = rest
    expect_chosen(csr, states, joint, state, relation, neighbour)
    expect("grad_log_prob", grad_log_prob, states.query.dtype, len(state))
    if grad_entropy is not None:
        expect("grad_entropy", grad_entropy, states.query.dtype, len(states.node))


def _reference(csr: CSR, states: States, joint: bool, *rest: Any) -> Gradients:
    state, relation, neighbour, grad_log_prob, grad_entropy, wants_nodes = rest
    parts = []
    for run, part in state_blocks(csr, states):
        own = (run.start <= state) & (state < run.stop)
        actions = state[own] - run.start, relation[own], neighbour[own]
        grads = grad_log_prob[own], None if grad_entropy is None else grad_entropy[run]
        parts.append(_block_gradients(csr, part, joint, *actions, *grads, wants_nodes))
    query, rel_emb, ids, rows, bias = zip(*parts)
    node, node_rows = sum_rows(list(ids), list(rows), csr.num_nodes)
    return torch.cat(query), torch.stack(rel_emb).sum(0), node, node_rows, torch.cat(bias)


def _block_gradients(csr: CSR, states: States, joint: bool, *rest: Any) -> Gradients:
    # Autograd is off inside an operator, so this follows the formulas in the kernel's header.
    state, relation, neighbour, grad_log_prob, grad_entropy, wants_nodes = rest
    node, query, rel_emb, node_emb, _, bias = states
    every = list_branches(csr, states)
    whole = joint or grad_entropy is not None  # or else only chosen branches have inner gradients
    scored = every if whole else chosen_branches(csr, every, state, relation)
    table = action_table(csr, states, joint, scored)
    every, scored = table.branches if whole else every, table.branches
    row = find_actions(csr, table, state, relation, neighbour)
    # The gradient of each action's log probability, taken as a free variable.
    free = query.new_zeros(len(table.branch)).index_add(0, row[row >= 0], grad_log_prob[row >= 0])
    if grad_entropy is not None:
        log_prob = table.log_prob
        free -= grad_entropy.index_select(0, table.state) * log_prob.exp() * (log_prob + 1)
    by_branch = segment_sum(free, table.branch, len(scored.state))
    by_state = segment_sum(by_branch, scored.state, len(node))
    expected = every.log_prob.exp() * by_state[every.state]
    by_relation = query.new_zeros(len(node), len(rel_emb))
    by_relation[scored.state, scored.relation] = by_branch
    by_relation[every.state, every.relation] -= expected
    spread = (expected if joint else by_branch).index_select(0, table.branch)
    inner = free - table.inner_log_prob.exp() * spread

    u, v = query.split([rel_emb.size(1), node_emb.size(1)], dim=1)
    ptr = table.ptr[to_ptr(scored.state.bincount(minlength=len(node)))]
    grad_v = weighted_rows(node_emb, ptr, table.neighbour, inner)
    ids, slot = number_keys(table.neighbour[: None if wants_nodes else 0], csr.num_nodes)
    by_node = pick(slot.int().argsort(stable=True), table.state, inner)
    grad_nodes = weighted_rows(v, to_ptr(slot.bincount()), *by_node)
    grad_bias = query.new_zeros(len(node), 2)
    if bias is not None:
        row, cell = biased_actions(csr, states, table)
        grad_bias.view(-1).index_add_(0, cell, inner[row])
    grad_query = torch.cat([by_relation @ rel_emb, grad_v], dim=1)
    return grad_query, by_relation.T @ u, ids, grad_nodes, grad_bias


def _fake(csr: CSR, states: States, *_: Any) -> Gradients:
    new, touched = states.query.new_empty, unknown_size()
    return (
        new(states.query.shape),
        new(states.rel_emb.shape),
        states.node.new_empty(touched),
        new(touched, states.node_emb.size(1)),
        new(states.node.size(0), 2),
    )


_op = define(
    f"actions_backward({SCHEMA}, bool joint, Tensor state, Tensor relation, Tensor neighbour, "
    "Tensor grad_log_prob, Tensor? grad_entropy, bool wants_nodes) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    check=unpack(_check),
    reference=unpack(_reference),
    fake=unpack(_fake),
)
