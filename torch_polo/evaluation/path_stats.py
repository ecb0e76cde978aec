"""The paper's analyses of which paths a policy takes."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.ops.segments import group_rows, lexsort
from torch_polo.walk.rollout import Rollouts, rollout


class MetapathUse(NamedTuple):
    """The metapaths that sampled walks took, the most used first."""

    relation: Tensor  # [m]
    steps: Tensor  # [m, hops], padded with -1
    use: Tensor  # [m]: the share of the relation's walks
    accuracy: Tensor  # [m]: the share of those that end at the query's answer
    is_rule: Tensor  # [m]


def walk_summary(walks: Rollouts) -> dict[str, Tensor]:
    """The shares of walks that are right, that follow a rule, and that do both."""
    return {
        "accuracy": walks.correct.float().mean(),
        "rule_share": walks.follows_rule.float().mean(),
        "rule_hits": (walks.follows_rule & walks.correct).float().mean(),
    }


@torch.no_grad()
def metapath_use(agent: Agent, queries: Queries, count: int, seed: int) -> MetapathUse:
    """Sample ``count`` walks for each query, with its own edge hidden."""
    generator, stay = torch.Generator().manual_seed(seed), agent.graph.csr.num_relations
    parts = []
    for batch in torch.arange(queries.size).split(max(1, 4096 // count)):
        walks = rollout(agent, queries.select(batch), count, generator)
        moves_first = (walks.steps == stay).byte().argsort(dim=1, stable=True)
        steps = walks.steps.masked_fill(walks.steps == stay, -1).gather(1, moves_first)
        parts.append((steps, walks.correct, walks.follows_rule))
    steps, correct, is_rule = map(torch.cat, zip(*parts))
    relation = queries.relation.repeat_interleave(count)
    group, first = group_rows(relation, *steps.unbind(1))
    taken = group.bincount()
    order = lexsort(-taken)
    use = taken / relation.bincount()[relation[first]]
    accuracy = group[correct].bincount(minlength=len(taken)) / taken
    first = first[order]
    return MetapathUse(relation[first], steps[first], use[order], accuracy[order], is_rule[first])
