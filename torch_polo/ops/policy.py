"""What the scoring operators know of a batch of walk states, and the PyTorch form of scoring."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect, expect_index, float_dtype
from torch_polo.ops.csr import CSR, expect_hidden, per_graph
from torch_polo.ops.lookup import Runs, present, total_degrees, visible_runs
from torch_polo.ops.precision import full_precision
from torch_polo.ops.segments import (
    blocks,
    expand_ranges,
    find_in_ranges,
    find_keys,
    pick,
    row_dots,
    segment_logsumexp,
    to_ptr,
)

SCHEMA = (
    "Tensor[] csr, Tensor node, Tensor query, Tensor rel_emb, Tensor node_emb, Tensor? hidden, "
    "Tensor? bias"
)

# The PyTorch forms list about this many actions at a time.
BLOCK_ACTIONS = 2**20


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


class Branches(NamedTuple):
    """The relations under which states have an open action, by state. Staying put is last."""

    state: Tensor
    relation: Tensor
    segment: Tensor  # in the graph, or -1 for staying put
    log_prob: Tensor
    runs: Runs  # of places in `action_ends`

    def select(self, kept: Tensor) -> "Branches":
        """The branches of a mask."""
        index = kept.nonzero()[:, 0]
        state, relation, segment, log_prob = pick(index, *self[:4])
        return Branches(state, relation, segment, log_prob, Runs(*pick(index, *self.runs)))


@per_graph
def action_ends(csr: CSR) -> Tensor:
    """Where each edge leads, and then where staying put at each node does."""
    return torch.cat([csr.col.long(), torch.arange(csr.num_nodes, device=csr.col.device)])


@per_graph
def _action_weights(csr: CSR) -> Tensor:
    assert csr.weight is not None
    return torch.cat([csr.weight, csr.weight.new_ones(csr.num_nodes)])


def list_branches(csr: CSR, states: States) -> Branches:
    """List the branches, with their log probabilities under the two-level policy."""
    node, query, rel_emb, _, hidden, _ = states
    hidden = node.new_full((len(node), 3), -1) if hidden is None else hidden
    first, last = csr.rowptr[node], csr.rowptr[node + 1]
    state, segment = expand_ranges(first, last + 1)
    stay = (last + 1 - first).cumsum(0) - 1
    segment[stay] = -1
    relation = torch.full_like(segment, csr.num_relations)
    relation[segment >= 0] = csr.rel[segment[segment >= 0]].long()
    runs = visible_runs(csr, segment, hidden, state)
    runs.start[stay], runs.size[stay] = len(csr.col) + node, 1
    is_open = runs.size > 0
    if csr.weight is not None:
        run, edge = runs.edges()
        is_open = run[_action_weights(csr)[edge] > 0].bincount(minlength=len(state)) > 0
    branches = Branches(state, relation, segment, segment, runs).select(is_open)
    ptr = to_ptr(branches.state.bincount(minlength=len(node)))
    logit = row_dots(query[:, : rel_emb.size(1)], rel_emb, ptr, branches.relation)
    return _normalised(branches, logit, len(node))


def _normalised(branches: Branches, logit: Tensor, count: int) -> Branches:
    total = segment_logsumexp(logit, branches.state, count)
    return branches._replace(log_prob=logit - total.index_select(0, branches.state))


class ActionTable(NamedTuple):
    """The open actions of some branches, by branch and neighbour."""

    branches: Branches
    ptr: Tensor  # each branch's actions
    branch: Tensor
    neighbour: Tensor
    inner_log_prob: Tensor  # of the action within its branch

    @property
    def state(self) -> Tensor:
        """The state that takes each action."""
        return self.branches.state.index_select(0, self.branch)

    @property
    def relation(self) -> Tensor:
        """The relation of each action."""
        return self.branches.relation.index_select(0, self.branch)

    @property
    def log_prob(self) -> Tensor:
        """The log probability of each action."""
        return self.branches.log_prob.index_select(0, self.branch) + self.inner_log_prob


def action_table(
    csr: CSR, states: States, joint: bool, branches: Branches | None = None
) -> ActionTable:
    """List and score all actions, differentiably. A two-level policy can do with some branches."""
    branches = list_branches(csr, states) if branches is None else branches
    (branch, edge), sizes = branches.runs.edges(), branches.runs.size
    if csr.weight is not None:
        weight = _action_weights(csr).index_select(0, edge)
        branch, edge, weight = pick((weight > 0).nonzero()[:, 0], branch, edge, weight)
        sizes = branch.bincount(minlength=len(sizes))
    neighbour, ptr = action_ends(csr).index_select(0, edge), to_ptr(sizes)
    v = states.query[:, states.rel_emb.size(1) :].index_select(0, branches.state)
    logit = row_dots(v, states.node_emb, ptr, neighbour)
    if csr.weight is not None:
        logit = logit + weight.to(logit.dtype).log()
    table = ActionTable(branches, ptr, branch, neighbour, logit)
    if states.bias is not None:
        row, cell = biased_actions(csr, states, table)
        logit = logit.index_add(0, row, states.bias.flatten()[cell])
    log_sum = segment_logsumexp(logit, branch, len(sizes))
    if joint:
        branches = _normalised(branches, branches.log_prob + log_sum, len(states.node))
    return table._replace(branches=branches, inner_log_prob=logit - log_sum.index_select(0, branch))


def biased_actions(csr: CSR, states: States, table: ActionTable) -> tuple[Tensor, Tensor]:
    """The rows of ``table`` that lead to an end of a hidden edge, and their cells of the bias."""
    if states.hidden is None:
        return table.branch[:0], table.branch[:0]
    rows, cells = [], []
    for column, end in enumerate(present(csr, states.hidden)[table.branches.state, ::2].T):
        row = (table.neighbour == end.contiguous().index_select(0, table.branch)).nonzero()[:, 0]
        rows.append(row)
        cells.append(2 * table.branches.state[table.branch[row]] + column)
    return torch.cat(rows), torch.cat(cells)


def state_blocks(
    csr: CSR, states: States, ptr: Tensor | None = None
) -> Iterator[tuple[slice, States]]:
    """Split states into runs whose :func:`action_table` is of bounded size.

    Given the ``ptr`` of their queries, the states of one query stay together.
    """
    cost = total_degrees(csr, states.node) + csr.num_relations // 8 + 16  # a state holds vectors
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


def _find_branches(csr: CSR, branches: Branches, state: Tensor, relation: Tensor) -> Tensor:
    width = csr.num_relations + 1
    keys, wanted = branches.state * width + branches.relation, state * width + relation
    return find_keys(keys, wanted, int(torch.cat([keys, wanted, keys.new_zeros(1)]).max()) + 1)


def chosen_branches(csr: CSR, branches: Branches, state: Tensor, relation: Tensor) -> Branches:
    """The branches that some actions belong to."""
    found = _find_branches(csr, branches, state, relation)
    return branches.select(found[found >= 0].bincount(minlength=len(branches.state)) > 0)


def find_actions(
    csr: CSR, table: ActionTable, state: Tensor, relation: Tensor, neighbour: Tensor
) -> Tensor:
    """The row of ``table`` for each action, or -1."""
    branch = _find_branches(csr, table.branches, state, relation)
    start, stop = table.ptr[branch.clamp(min=0)], table.ptr[branch + 1]
    stays = (relation == csr.num_relations) & (branch >= 0)
    return start.where(stays, find_in_ranges(table.neighbour, start, stop, neighbour))
