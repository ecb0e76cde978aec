"""Facts about a graph that searches and settings rest on. Each is computed once for a graph."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.graph.graph import Graph
from torch_polo.ops import CSR, find_edges
from torch_polo.ops.csr import per_graph
from torch_polo.ops.lookup import total_degrees
from torch_polo.ops.segments import expand_ranges, rank_in_group, top_in_group

_CHUNK_NODES = 2**18  # bounds the memory of a pass over all nodes


class Degrees(NamedTuple):
    """Moments of the degree ``d``, which counts edges in both directions."""

    nodes: int  # those with an edge, or 1; the means are over these
    mean: float  # E[d]
    two_steps: float  # E[d²]: the mean number of two-step paths from a node, which hubs dominate


@per_graph
def degree_moments(csr: CSR) -> Degrees:
    """Summarise the graph's degrees."""
    degree = csr.segptr[csr.rowptr].diff().cpu().double()
    nodes = max(1, int((degree > 0).sum()))
    return Degrees(nodes, len(csr.col) / nodes, float(degree.square().sum()) / nodes)


@per_graph
def has_loops(csr: CSR) -> Tensor:
    """``[relations]``: whether the relation links any node to itself."""
    found = torch.zeros_like(csr.inverse, dtype=torch.bool)
    for node in torch.arange(csr.num_nodes, device=found.device).split(_CHUNK_NODES):
        owner, segment = expand_ranges(csr.rowptr[node], csr.rowptr[node + 1])
        relation = csr.rel[segment].long()
        found[relation[find_edges(csr, node[owner], relation, node[owner]) >= 0]] = True
    return found


def is_blank(graph: Graph, node: Tensor) -> Tensor:
    """Whether nothing is known of each node: it has neither edges nor features."""
    return (total_degrees(graph.csr, node) == 0) & ~graph.featured[node]


def may_answer(graph: Graph, source: Tensor, relation: Tensor, node: Tensor) -> Tensor:
    """Whether each node has the answer's type, and is not the source unless that can be."""
    low, high = graph.answer_range(relation)
    return (low <= node) & (node < high) & ((node != source) | has_loops(graph.csr)[relation])


@per_graph
def commonest_answers(csr: CSR, relations: tuple[int, ...], k: int) -> Tensor:
    """``[relations, k]``: the nodes that answer each relation most often, padded with -1.

    The relations ascend, and include their inverses.
    """
    wanted, lengths = csr.inverse.new_tensor(relations), csr.segptr.diff()
    # Short segments of a large graph cannot be among the longest of a common relation.
    least = 1 + len(csr.col) // 2**22
    segment = (lengths >= least).nonzero()[:, 0]
    segment = segment[torch.isin(csr.rel[segment].long(), wanted)]
    row = torch.searchsorted(wanted, csr.inverse[csr.rel[segment]])
    best = top_in_group(lengths[segment], row, k)
    table = wanted.new_full((len(relations), k), -1)
    node = torch.searchsorted(csr.rowptr, segment[best], right=True) - 1
    table[row[best], rank_in_group(row[best])] = node
    return table
