"""The paper's search: a beam of whole paths."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.graph.statistics import may_answer
from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.ops import action_log_prob, expand_beam
from torch_polo.ops.segments import group_ptr


class Beam(NamedTuple):
    """Paths by query, the most probable first."""

    query: Tensor  # [paths]
    steps: Tensor  # [paths, hops]; staying put is `csr.num_relations`
    nodes: Tensor  # [paths, hops]; where each step leads
    log_prob: Tensor  # [paths]

    def select(self, index: Tensor) -> "Beam":
        """Some of the paths."""
        return Beam(*(field[index] for field in self))


@torch.no_grad()
def beam_search(agent: Agent, queries: Queries, width: int, final_width: int = 0) -> Beam:
    """Keep each query's ``width`` most probable paths, and ``final_width`` at the end."""
    policy, csr = agent.policy, agent.graph.csr
    frontier = policy.start(csr, queries)
    steps = nodes = queries.source.new_empty(queries.size, 0)
    score = torch.zeros(queries.size, device=steps.device)
    for hop in range(agent.hops):
        ptr = group_ptr(frontier.query, queries.size)
        kept = width if hop + 1 < agent.hops else max(width, final_width)
        parent, relation, node, score = expand_beam(csr, policy.states(frontier), ptr, score, kept)
        steps = torch.cat([steps[parent], relation[:, None]], dim=1)
        nodes = torch.cat([nodes[parent], node[:, None]], dim=1)
        if hop + 1 < agent.hops:
            frontier = policy.advance(frontier, parent, relation, node)
    return Beam(frontier.query[parent], steps, nodes, score)


def found_paths(agent: Agent, queries: Queries, pruned: bool) -> Beam:
    """The paths of the beam, wherever they end; if ``pruned``, those that follow a rule."""
    beam = beam_search(agent, queries, agent.options.beam_width, agent.options.final_width)
    if pruned:
        return beam.select(agent.rule_score(queries.relation[beam.query], beam.steps)[0])
    return beam


def answering_paths(agent: Agent, queries: Queries, pruned: bool) -> Beam:
    """Those of :func:`found_paths` that take an edge and end at a possible answer."""
    beam = found_paths(agent, queries, pruned)
    source, relation = queries.source[beam.query], queries.relation[beam.query]
    kept = may_answer(agent.graph, source, relation, beam.nodes[:, -1])
    return beam.select(kept & (beam.steps != agent.graph.csr.num_relations).any(1))


def replay(agent: Agent, queries: Queries, paths: Beam) -> Tensor:
    """The log probability of each of some paths, with its gradient."""
    policy, csr = agent.policy, agent.graph.csr
    frontier = policy.start(csr, queries.select(paths.query))
    own, total = frontier.query, []
    for hop, (relation, node) in enumerate(zip(paths.steps.T, paths.nodes.T)):
        total.append(action_log_prob(csr, policy.states(frontier), own, relation, node))
        if hop + 1 < agent.hops:
            frontier = policy.advance(frontier, own, relation, node)
    return torch.stack(total).sum(0)
