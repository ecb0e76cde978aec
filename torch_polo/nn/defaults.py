"""Settings that follow from a graph's statistics."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from torch_polo.graph import Graph
from torch_polo.options import Options

# Paths grow until a typical node has about this many of them.
_PATHS_PER_NODE = 2000
# An embedding search reads every node, and learns little from a node with few target edges.
_MAX_EMBEDDED_NODES = 200_000
_MIN_TARGET_DEGREE = 10


def complete(options: Options, graph: Graph, targets: Sequence[int], has_rules: bool) -> Options:
    """Fill in the path length and the use of embeddings where the user left them open."""
    csr = graph.csr
    nodes = max(1, int((csr.rowptr.diff() > 0).sum()))
    if options.max_hops is None:
        degree = max(2.0, len(csr.col) / nodes)
        hops = min(max(3, int(math.log(_PATHS_PER_NODE, degree))), 5)
        # Where two steps already join each pair in hundreds of ways, a third only adds noise.
        is_dense = degree > 50 and degree * degree > 20 * nodes
        options = replace(options, max_hops=2 if is_dense and not has_rules else hops)
    if options.embedding is None:
        wanted = torch.zeros(csr.num_relations, dtype=torch.bool, device=graph.device)
        wanted[list(targets)] = True
        ends = int(csr.segptr.diff()[(wanted | wanted[csr.inverse])[csr.rel]].sum())
        useful = ends >= _MIN_TARGET_DEGREE * nodes and graph.num_nodes <= _MAX_EMBEDDED_NODES
        options = replace(options, embedding=useful and options.ranker and not options.inductive)
    return options
