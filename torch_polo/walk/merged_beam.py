"""The default search: a beam of merged states, with the last step summed exactly."""

from functools import partial

import torch
from torch import Tensor

from torch_polo.nn.agent import Agent
from torch_polo.nn.node_vectors import NodeProfiles
from torch_polo.nn.queries import Queries
from torch_polo.ops import ALL, expand_merged
from torch_polo.ops.segments import group_ptr, lexsort
from torch_polo.ops.sum_endpoints import sum_endpoints

# The mass that an edge must carry to be followed, times the beam's width. This bounds the edges
# that a query reads, however large the graph.
_CUTOFF = 5e-4
_QUICK_WIDTH = 32


@torch.no_grad()
def merged_search(
    agent: Agent,
    queries: Queries,
    given: Tensor,
    k: int,
    *,
    exclude_known: bool = True,
    quick: bool = False,
) -> tuple[Tensor, Tensor]:
    """Find where each query's walks end: ``log Σ π(p)`` over the paths ``p`` to each node.

    Walks with one metapath and one end are merged into a state, whose mass is the sum of theirs.
    The beam keeps the heaviest ``beam_width`` states, so the result is a lower bound.

    Args:
        agent: The agent.
        queries: The queries. Only the edge to an answer is hidden; it guides nothing.
        given: ``[n, g]`` nodes to report in any case, padded with -1.
        k: How many of the most probable other nodes to report.
        exclude_known: Leave the graph's own answers out of those.
        quick: Use a narrow beam, which finds much the same nodes with rougher probabilities.

    Returns:
        ``[n, g + k]`` nodes, with -1 for repeats and padding, and their log probabilities.
    """
    nodes, width = agent.policy.nodes, agent.options.beam_width
    search = partial(_search, agent, k, exclude_known, min(width, _QUICK_WIDTH) if quick else width)
    # Hiding all of a node's edges changes its neighbours' profiles too, so such queries go one at a
    # time, unless the search may be rough.
    if queries.withheld is None or quick or not isinstance(nodes, NodeProfiles):
        return search(queries, given, None)
    tables = nodes.tables(agent.graph.csr, queries.hidden(agent.graph.csr))
    found = [
        search(queries.select(slice(i, i + 1)), given[i : i + 1], table)
        for i, table in enumerate(tables)
    ]
    ends, log_prob = map(torch.cat, zip(*found))
    return ends, log_prob


def _search(
    agent: Agent,
    k: int,
    exclude_known: bool,
    width: int,
    queries: Queries,
    given: Tensor,
    table: Tensor | None,
) -> tuple[Tensor, Tensor]:
    policy, csr = agent.policy, agent.graph.csr
    cutoff, size = _CUTOFF / width, queries.size
    frontier = policy.start(csr, queries, table)
    score = torch.zeros(size, dtype=torch.float32, device=given.device)
    stopped = [(frontier.query[:0], frontier.node[:0], score[:0])]
    for hop in range(agent.hops - 1):
        states, ptr = policy.states(frontier), group_ptr(frontier.query, size)
        steps, stays = expand_merged(csr, states, ptr, score, frontier.prefix, width, cutoff)
        if hop:
            stopped.append((frontier.query, frontier.node, stays))
        frontier, score = (
            policy.advance(frontier, steps.parent, steps.relation, steps.neighbour),
            steps.score,
        )

    query, node, stays = map(torch.cat, zip(*stopped))
    order = lexsort(query)
    known = queries.triples()
    if queries.withheld is not None:
        known[:, 2] = queries.answer.where(queries.withheld[:, 0] != queries.source, ALL)
    ends, log_prob = sum_endpoints(
        csr,
        policy.states(frontier),
        group_ptr(frontier.query, size),
        score,
        (group_ptr(query[order], size), node[order], stays[order]),
        torch.stack(agent.graph.answer_range(queries.relation), dim=1),
        known if exclude_known else torch.full_like(known, -1),
        given,
        min(k, csr.num_nodes),
        cutoff,
    )
    if agent.hops == 1:  # stopping before the first step is no path
        log_prob.masked_fill_(ends == queries.source[:, None], -torch.inf)
    return ends, log_prob
