"""The default search: a beam of merged states, with the last step summed exactly."""

from functools import partial

import torch
from torch import Tensor

from torch_polo.nn.agent import Agent
from torch_polo.nn.node_vectors import NodeProfiles
from torch_polo.nn.policy import Policy
from torch_polo.nn.queries import Queries
from torch_polo.ops import ALL
from torch_polo.ops.linear import linear
from torch_polo.ops.precision import without_autocast
from torch_polo.ops.search_merged import Network, Start, search_merged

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
    width = min(width, _QUICK_WIDTH) if quick else width
    with without_autocast(given.device):
        search = partial(_search, agent, _network(agent.policy), k, exclude_known, width)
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


def _network(policy: Policy) -> Network:
    """The output layer is folded into the relations' vectors, which saves each state most of it."""
    channels, dim, cells = policy.rel_emb.size(1), policy.nodes.table().size(1), policy.cells
    weight, bias = policy.output.weight, policy.output.bias
    recurrent = torch.stack([cell.weight_hh.T for cell in cells])
    later = [cell.weight_ih.T[None] for cell in cells[1:]]
    network = Network(
        step_gates=linear(policy.rel_emb[:-1], cells[0].weight_ih),
        input=torch.cat([recurrent[:0], *later]),
        recurrent=recurrent,
        gate_bias=torch.stack([cell.bias_ih + cell.bias_hh for cell in cells]),
        from_memory=policy.from_memory.weight.T,
        from_node=policy.from_node.weight[:, :dim].T,
        to_node=weight[channels : channels + dim].T,
        node_bias=bias[channels : channels + dim],
        to_relation=policy.rel_emb @ weight[:channels],
        relation_bias=policy.rel_emb @ bias[:channels],
    )
    return Network(*(part.detach().float().contiguous() for part in network))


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
    frontier = policy.start(csr, queries, table)
    _, hidden, shift, offset, _ = frontier.context
    output, cell = (torch.stack(layers).float() for layers in zip(*frontier.memory))
    shift = None if shift is None else shift.float()
    start = Start(queries.source, frontier.prefix, output, cell, offset.float(), hidden, shift)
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
