"""Guided walks: an unbiased, differentiable estimate of the mass that reaches each answer.

The mass is ``Σ π(p)`` over the paths ``p`` that end at the answer. A search back from the answer
rules out the steps that cannot reach it in time. Of the states that remain, priority sampling
(Duffield et al. 2007) keeps ``width``, and raises their masses to make up for the others.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.ops import action_log_prob, expand_guided, walk_guided
from torch_polo.ops.random import draw_seed
from torch_polo.ops.segments import group_ptr, group_rows, lexsort, segment_logsumexp
from torch_polo.walk.network import network_of, start_of

# Edges that the search back from an answer may read. A larger vicinity rules out few steps.
_BUDGET = 2000


class Arrivals(NamedTuple):
    """The mass that reaches the answers, by query and metapath."""

    query: Tensor  # [m], ascending
    steps: Tensor  # [m, hops], padded with -1
    log_mass: Tensor  # [m]

    def log_total(self, size: int, bonus: Tensor | float = 0.0) -> Tensor:
        """``[size]``: the log of each query's sum of ``mass * exp(bonus)``; -inf if it has none."""
        return segment_logsumexp(self.log_mass + bonus, self.query, size)


def guided_walks(
    agent: Agent, queries: Queries, width: int, generator: torch.Generator | None = None
) -> Arrivals:
    """Walk towards each query's answer under the two-level policy, keeping ``width`` states."""
    return walk_towards(agent, queries, queries.answer, width, generator)


def log_reward(
    agent: Agent, queries: Queries, width: int, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """Estimate each query's ``log Σ π(p) · (1 + rule_weight · confidence of p's metapath)``.

    Returns:
        The sum over the queries whose answer is reached, with its gradient; and ``[n]``, each
        query's without one, which is -inf for the others.
    """
    if _has_kernel(agent):
        return walk_guided.log_likelihood(*_walks(agent, queries, queries.answer, width, generator))
    arrivals = guided_walks(agent, queries, width, generator)
    _, confidence = agent.rule_score(queries.relation[arrivals.query], arrivals.steps)
    total = arrivals.log_total(queries.size, (agent.options.rule_weight * confidence).log1p())
    return total.masked_fill(total == -torch.inf, 0).sum(), total.detach()


def _has_kernel(agent: Agent) -> bool:
    return walk_guided.has_kernel(agent.policy.rel_emb, agent.options.num_layers)


def _walks(
    agent: Agent, queries: Queries, goal: Tensor, width: int, generator: torch.Generator | None
) -> tuple[Any, ...]:
    """The kernel's arguments."""
    policy, csr = agent.policy, agent.graph.csr
    bonus = agent.options.rule_weight * agent.rules.confidence.float()
    goals = walk_guided.Goals(goal, agent.rule_trie, bonus)
    how = walk_guided.Sampling(agent.hops, width, _BUDGET, draw_seed(generator))
    return csr, network_of(policy), policy.nodes.table(), start_of(policy, queries), goals, how


def walk_towards(
    agent: Agent, queries: Queries, goal: Tensor, width: int, generator: torch.Generator | None
) -> Arrivals:
    """The same towards any nodes. The edge to a query's own answer stays hidden."""
    if _has_kernel(agent) and not torch.is_grad_enabled():
        return Arrivals(*walk_guided.arrivals(*_walks(agent, queries, goal, width, generator)))
    policy, csr = agent.policy, agent.graph.csr
    frontier = policy.start(csr, queries)
    log_mass = policy.rel_emb.new_zeros(queries.size)
    found = []
    for hop in range(agent.hops):
        hops_left = agent.hops - hop - 1
        states, ptr = policy.states(frontier), group_ptr(frontier.query, queries.size)
        parent, relation, node, correction = expand_guided(
            *(csr, states, ptr, log_mass, frontier.prefix, goal, hops_left, width),
            budget=_BUDGET,
            generator=generator,
        )
        # Stopping before the first step is no path.
        home = ((frontier.node == goal[frontier.query]) & (hop > 0)).nonzero()[:, 0]
        actor = torch.cat([parent, home])
        taken = torch.cat([relation, torch.full_like(home, csr.num_relations)])
        log_prob = action_log_prob(
            csr, states, actor, taken, torch.cat([node, frontier.node[home]]), joint=False
        )
        moved, stays = (log_mass.index_select(0, actor) + log_prob).split([len(parent), len(home)])
        steps = pad(frontier.steps[frontier.prefix[home]], (0, agent.hops - hop), value=-1)
        found.append((frontier.query[home], steps, stays))

        # Steps with one query, metapath and end merge into one state.
        key = frontier.query[parent] * len(frontier.steps) + frontier.prefix[parent]
        child, first = group_rows(key, relation * csr.num_nodes + node)
        order = lexsort(child)
        log_mass = segment_logsumexp(
            (moved + correction).index_select(0, order), child[order], len(first)
        )
        parent, relation, node = parent[first], relation[first], node[first]
        if hops_left:
            frontier = policy.advance(frontier, parent, relation, node)
    steps = torch.cat([frontier.steps[frontier.prefix[parent]], relation[:, None]], dim=1)
    found.append((frontier.query[parent], steps, log_mass))
    query, steps, log_mass = map(torch.cat, zip(*found))
    order = lexsort(query)
    return Arrivals(query[order], steps[order], log_mass.index_select(0, order))
