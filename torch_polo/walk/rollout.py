"""Walks that are sampled from the policy."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.ops.segments import group_rows


class Rollouts(NamedTuple):
    """``count`` walks for each query, one query after another."""

    log_prob: Tensor  # [walks]
    entropy: Tensor  # [walks]; the mean over the steps
    steps: Tensor  # [walks, hops]; staying put is `csr.num_relations`
    correct: Tensor  # [walks]; whether it ends at the answer
    follows_rule: Tensor  # [walks]
    confidence: Tensor  # [walks]; of the rule that it follows, or 0


def rollout(
    agent: Agent, queries: Queries, count: int, generator: torch.Generator | None = None
) -> Rollouts:
    """Sample walks. Those that have taken the same steps so far are scored once."""
    policy, csr = agent.policy, agent.graph.csr
    frontier = policy.start(csr, queries)
    query = state = frontier.query.repeat_interleave(count)
    stopped = torch.zeros_like(state, dtype=torch.bool)
    log_probs, entropies, steps = [], [], []
    for hop in range(agent.hops):
        relation, node, log_prob, entropy = policy.sample(frontier, state, generator)
        log_probs.append(log_prob.masked_fill(stopped, 0))
        entropies.append(entropy.index_select(0, state).masked_fill(stopped, 0))
        relation = relation.masked_fill(stopped, csr.num_relations)
        node = frontier.node[state].where(stopped, node)
        steps.append(relation)
        stopped = policy.has_stopped(relation)
        if hop + 1 < agent.hops:
            merged, first = group_rows(state * (csr.num_relations + 1) + relation, node)
            frontier = policy.advance(frontier, state[first], relation[first], node[first])
            state = merged
    path = torch.stack(steps, dim=1)
    return Rollouts(
        torch.stack(log_probs).sum(0),
        torch.stack(entropies).mean(0),
        path,
        node == queries.answer[query],
        *agent.rule_score(queries.relation[query], path),
    )
