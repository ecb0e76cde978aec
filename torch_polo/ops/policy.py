"""What the scoring operators know of a batch of walk states, and the PyTorch form of scoring."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect, expect_index, float_dtype
from torch_polo.ops.csr import CSR, expect_hidden
from torch_polo.ops.lookup import blocked, is_open, present, total_degrees
from torch_polo.ops.precision import full_precision
from torch_polo.ops.segments import (
    blocks,
    expand_ranges,
    find_in_ranges,
    lexsort,
    segment_logsumexp,
    to_ptr,
)

SCHEMA = (
    "Tensor[] csr, Tensor node, Tensor query, Tensor rel_emb, Tensor node_emb, Tensor? hidden, "
    "Tensor? bias"
)

# The PyTorch forms list about this many actions at a time, with a vector for each.
BLOCK_ACTIONS = 2**18


class States(NamedTuple):
    """Walk states, with what is needed to score their actions.

    With ``query = [u; v]``, the logit of stepping over ``relation`` to ``neighbour`` is
    ``u @ rel_emb[relation] + v @ node_emb[neighbour]``, plus the log of the edge's weight. Staying
    put is one more action, whose relation is ``csr.num_relations``.

    A *joint* policy takes one softmax over all actions. A *two-level* policy chooses a relation
    by the first term alone, and then a neighbour within it.

    Example:
        >>> states = States(torch.tensor([0]), torch.ones(1, 8), torch.ones(3, 4), torch.ones(2, 4))
        >>> states.node
        tensor([0])
    """

    node: Tensor
    """``[n]``: where each state stands."""
    query: Tensor
    """``[n, rel_dim + node_dim]``."""
    rel_emb: Tensor
    """``[csr.num_relations + 1, rel_dim]``."""
    node_emb: Tensor
    """``[csr.num_nodes, node_dim]``."""
    hidden: Tensor | None = None
    """``[n, 3]``: a (source, relation, target) edge that each state sees in neither direction.
    The target ``ALL`` stands for every neighbour. A triple that the graph lacks, or -1,
    hides nothing."""
    bias: Tensor | None = None
    """``[n, 2]``: added to the logits of steps to the hidden edge's source and to its target.
    With the target ``ALL``, the second column is not used."""


def arguments(csr: CSR, states: States) -> tuple[Any, ...]:
    """The arguments that ``SCHEMA`` declares."""
    node, query, rel_emb, node_emb, hidden, bias = states
    query, bias = full_precision(query), None if bias is None else full_precision(bias)
    hidden = None if hidden is None else as_index("hidden", hidden)
    return csr.tensors(), as_index("node", node), query, rel_emb, node_emb, hidden, bias


def search_arguments(csr: CSR, states: States) -> tuple[Any, ...]:
    """The same for the search operators, which work in float32 and have no gradient."""
    return tuple(
        arg.detach().float() if isinstance(arg, Tensor) and arg.is_floating_point() else arg
        for arg in arguments(csr, states)
    )


def unpack(function: Any) -> Any:
    """Let ``function(csr, states, ...)`` take an operator's flat arguments."""
    return lambda csr, *args: function(csr, States(*args[:6]), *args[6:])


def expect_states(csr: CSR, states: States) -> None:
    """Require states that fit the graph."""
    dtype = float_dtype(states.query)
    expect_index("node", states.node, 0, csr.num_nodes, None)
    count = len(states.node)
    expect("rel_emb", states.rel_emb, dtype, csr.num_relations + 1, None)
    expect("node_emb", states.node_emb, dtype, csr.num_nodes, None)
    expect("query", states.query, dtype, count, states.rel_emb.size(1) + states.node_emb.size(1))
    expect_hidden(csr, states.hidden, count)
    if states.bias is not None:
        expect("bias", states.bias, dtype, count, 2)


class ActionTable(NamedTuple):
    """Every open action of some states, by state, relation and neighbour. Staying put is last."""

    state: Tensor
    relation: Tensor
    neighbour: Tensor
    segment: Tensor  # numbers the distinct (state, relation) pairs
    segment_log_prob: Tensor  # of the action's segment
    inner_log_prob: Tensor  # of the action within its segment

    @property
    def log_prob(self) -> Tensor:
        """The log probability of each action."""
        return self.segment_log_prob + self.inner_log_prob


def action_table(csr: CSR, states: States, joint: bool) -> ActionTable:
    """List and score all actions. This is differentiable."""
    node, query, rel_emb, node_emb, hidden, bias = states
    owner, stored = expand_ranges(csr.rowptr[node], csr.rowptr[node + 1])
    part, edge = expand_ranges(csr.segptr[stored], csr.segptr[stored + 1])
    state, relation, neighbour = owner[part], csr.rel[stored].long()[part], csr.col[edge].long()
    weight = query.new_ones(len(edge)) if csr.weight is None else csr.weight[edge].to(query.dtype)
    usable = weight > 0
    if hidden is not None:
        hidden = present(csr, hidden)
        usable &= is_open(
            neighbour, blocked(csr, hidden[owner], node[owner], csr.rel[stored])[part]
        )

    state = torch.cat([state[usable], torch.arange(len(node), device=node.device)])
    order = lexsort(state)
    state = state[order]
    relation = torch.cat([relation[usable], torch.full_like(node, csr.num_relations)])[order]
    neighbour = torch.cat([neighbour[usable], node])[order]
    prior = torch.cat([weight[usable].log(), query.new_zeros(len(node))])[order]

    u, v = query.split([rel_emb.size(1), node_emb.size(1)], dim=1)
    pairs = zip(state.split(BLOCK_ACTIONS), neighbour.split(BLOCK_ACTIONS))
    dots = [(v.index_select(0, i) * node_emb.index_select(0, j)).sum(1) for i, j in pairs]
    logit = torch.cat(dots) + prior
    if hidden is not None and bias is not None:
        logit = logit + (bias[state] * (neighbour[:, None] == hidden[:, ::2][state])).sum(1)

    key, segment = torch.unique_consecutive(state * len(rel_emb) + relation, return_inverse=True)
    log_sum = segment_logsumexp(logit, segment, len(key))
    segment_state = key // len(rel_emb)
    outer = (u[segment_state] * rel_emb[key % len(rel_emb)]).sum(1) + (log_sum if joint else 0)
    outer = outer - segment_logsumexp(outer, segment_state, len(node))[segment_state]
    inner = logit - log_sum[segment]
    return ActionTable(state, relation, neighbour, segment, outer[segment], inner)


def state_blocks(
    csr: CSR, states: States, ptr: Tensor | None = None
) -> Iterator[tuple[slice, States]]:
    """Split states into runs whose :func:`action_table` is of bounded size.

    Given the ``ptr`` of their queries, the states of one query stay together.
    """
    cost = total_degrees(csr, states.node) + 1
    runs = blocks(cost if ptr is None else to_ptr(cost)[ptr].diff(), BLOCK_ACTIONS)
    for run in runs if ptr is None else (slice(int(ptr[r.start]), int(ptr[r.stop])) for r in runs):
        hidden, bias = (
            None if field is None else field[run] for field in (states.hidden, states.bias)
        )
        yield (
            run,
            states._replace(
                node=states.node[run], query=states.query[run], hidden=hidden, bias=bias
            ),
        )


def find_actions(
    csr: CSR, table: ActionTable, state: Tensor, relation: Tensor, neighbour: Tensor
) -> Tensor:
    """The row of ``table`` for each action, or -1."""
    from_state = torch.searchsorted(table.state, state.contiguous())
    to_state = torch.searchsorted(table.state, state.contiguous(), right=True)

    def key(relation: Tensor, neighbour: Tensor) -> Tensor:
        return relation * csr.num_nodes + neighbour * (relation != csr.num_relations)

    keys = key(table.relation, table.neighbour)
    return find_in_ranges(keys, from_state, to_state, key(relation, neighbour))
