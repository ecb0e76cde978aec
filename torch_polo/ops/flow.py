"""The PyTorch form of how probability mass leaves states under a two-level policy."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.ops.csr import CSR
from torch_polo.ops.lookup import segment_ranges
from torch_polo.ops.policy import Branches, States, action_table, list_branches, state_blocks
from torch_polo.ops.segments import group_rows, number_keys, pick

# A segment is followed if it carries `cutoff` for each of its edges, up to this many.
CUTOFF_EDGES = 1024


class Flow(NamedTuple):
    """Steps along edges, with the float64 mass that each carries."""

    query: Tensor  # of each branch
    state: Tensor  # of each branch
    relation: Tensor  # of each branch
    branch: Tensor  # of each step
    neighbour: Tensor
    mass: Tensor

    def select(self, index: Tensor) -> "Flow":
        """Some of the steps."""
        return Flow(*self[:3], *pick(index, *self[3:]))

    def origins(self) -> list[Tensor]:
        """Each step's query, state and relation."""
        return pick(self.branch, *self[:3])

    def merge(self, prefix: Tensor, num_nodes: int) -> tuple["Flow", Tensor]:
        """Add up the steps that share a query, metapath and end. Also gives each step's sum."""
        metapath, first = group_rows(self.query, prefix[self.state], self.relation)
        key = (metapath * num_nodes).index_select(0, self.branch) + self.neighbour
        key, group = number_keys(key, len(first) * num_nodes)
        mass = self.mass.new_zeros(len(key)).scatter_add_(0, group, self.mass)
        branch = key // num_nodes
        query, state, relation = pick(first, *self[:3])
        return Flow(query, state, relation, branch, key - branch * num_nodes, mass), group


def flows(
    csr: CSR,
    states: States,
    ptr: Tensor,
    score: Tensor,
    cutoff: float,
    wanted: Callable[[Tensor, Tensor, Branches], Tensor] | None = None,
) -> Iterator[tuple[Flow, Tensor]]:
    """The steps that carry enough mass, and the log mass that stays put, by blocks of queries.

    ``wanted`` gets branches with their queries and nodes, and says which are worth scoring.
    """
    queries = torch.repeat_interleave(ptr.diff())
    for run, part in state_blocks(csr, states, ptr):
        branches, query = list_branches(csr, part), queries[run]
        total = score[run].index_select(0, branches.state) + branches.log_prob
        start, stop = segment_ranges(csr, branches.segment)
        enough = total.double().exp() > cutoff * (stop - start).clamp(max=CUTOFF_EDGES)
        stays = branches.segment < 0
        branches = branches._replace(log_prob=total).select(enough & ~stays)
        if wanted is not None:
            state = run.start + branches.state
            branches = branches.select(wanted(queries[state], states.node[state], branches))
        table = action_table(csr, part, False, branches)
        mass = branches.log_prob.double().index_select(0, table.branch).add_(table.inner_log_prob)
        origins = query[branches.state], run.start + branches.state, branches.relation
        yield Flow(*origins, table.branch, table.neighbour, mass.exp_()), total[stays]
