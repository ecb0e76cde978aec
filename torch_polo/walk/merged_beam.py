"""The default search: a beam of merged states, with the last step summed exactly."""

from functools import partial

import torch
from torch import Tensor

from torch_polo.nn.agent import Agent
from torch_polo.nn.node_vectors import NodeProfiles
from torch_polo.nn.queries import Queries
from torch_polo.ops import ALL
from torch_polo.ops.network import Network
from torch_polo.ops.search_merged import search_merged
from torch_polo.walk.network import network_of, start_of

# The mass that an edge must carry to be followed, times the beam's width. This bounds the edges
# that a query reads, however large the graph.
_CUTOFF = 5e-4
_QUICK_WIDTH = 16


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
    width = min(width, _QUICK_WIDTH) if quick else width
    search = partial(_search, agent, network_of(agent.policy), k, exclude_known, width)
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
    network: Network,
    k: int,
    exclude_known: bool,
    width: int,
    queries: Queries,
    given: Tensor,
    table: Tensor | None,
) -> tuple[Tensor, Tensor]:
    policy, csr = agent.policy, agent.graph.csr
    start = start_of(policy, queries)
    if table is not None:  # it allows for the hidden edges already
        start = start._replace(projection=None)
    known = queries.triples()
    if queries.withheld is not None:
        known[:, 2] = queries.answer.where(queries.withheld[:, 0] != queries.source, ALL)
    bounds = torch.stack(agent.graph.answer_range(queries.relation), dim=1)
    wanted = bounds, known if exclude_known else torch.full_like(known, -1), given
    table = (policy.nodes.table() if table is None else table).detach().float()
    sizes = agent.hops, width, min(k, csr.num_nodes)
    ends, log_prob = search_merged(csr, network, table, start, wanted, *sizes, _CUTOFF / width)
    if agent.hops == 1:  # stopping before the first step is no path
        log_prob.masked_fill_(ends == queries.source[:, None], -torch.inf)
    return ends, log_prob
