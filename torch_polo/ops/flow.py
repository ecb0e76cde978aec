"""The PyTorch form of how probability mass leaves states under a two-level policy."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.ops.csr import CSR
from torch_polo.ops.lookup import degrees
from torch_polo.ops.policy import States, action_table, state_blocks
from torch_polo.ops.segments import group_ptr, group_rows

# A segment is followed if it carries `cutoff` for each of its edges, up to this many.
CUTOFF_EDGES = 1024


class Flow(NamedTuple):
    """Steps along edges, with the float64 mass that each carries."""

    query: Tensor
    state: Tensor
    relation: Tensor
    neighbour: Tensor
    mass: Tensor

    def select(self, index: Tensor) -> "Flow":
        """Some of the steps."""
        return Flow(*(field[index] for field in self))

    def merge(self, prefix: Tensor) -> tuple["Flow", Tensor]:
        """Add up the steps that share a query, metapath and end. Also gives each step's sum."""
        group, first = group_rows(self.query, prefix[self.state], self.relation, self.neighbour)
        mass = self.mass.new_zeros(len(first)).index_add(0, group, self.mass)
        return self.select(first)._replace(mass=mass), group


def flows(
    csr: CSR, states: States, ptr: Tensor, score: Tensor, cutoff: float
) -> Iterator[tuple[Flow, Tensor]]:
    """The steps that carry enough mass, and the log mass that stays put, by blocks of queries."""
    query = torch.repeat_interleave(ptr.diff())
    for run, part in state_blocks(csr, states, ptr):
        table = action_table(csr, part, joint=False)
        state = run.start + table.state
        branch = score[state] + table.segment_log_prob
        stays = table.relation == csr.num_relations
        first = group_ptr(table.segment, int(table.segment[-1]) + 1 if len(state) else 0)[:-1]
        edges = degrees(csr, states.node[state[first]], table.relation[first])
        needed = cutoff * edges.clamp(max=CUTOFF_EDGES)[table.segment]
        mass = (branch.double() + table.inner_log_prob).exp()
        steps = Flow(query[state], state, table.relation, table.neighbour, mass)
        yield steps.select(~stays & (branch.double().exp() > needed) & (mass > 0)), branch[stays]
