"""A graph and its edges spelled out by id, as the readers of files give them."""

import torch

from torch_polo.graph import Graph, Triples
from torch_polo.io.lists import Triple
from torch_polo.io.network import EdgeSet, Network, NodeSet
from torch_polo.ops import find_edges


def spell(graph: Graph, edges: Triples) -> list[Triple]:
    """Returns edges between a graph's own nodes as triples of ids and edge types."""
    relations = map(graph.schema.edge_types.__getitem__, edges.rel.tolist())
    return list(zip(graph.node_ids(edges.head), relations, graph.node_ids(edges.tail)))


def as_network(graph: Graph) -> Network:
    """Returns the nodes, features, edges and weights of a graph."""
    schema, weight, nodes, edges = graph.schema, graph.csr.weight, {}, {}
    for kind, names in enumerate(graph.names):
        every = range(names.count)
        labels = None if names.names is None else names.take_names(every)
        x = graph.x[kind].to_dense().numpy() if kind in graph.x else None
        nodes[names.kind] = NodeSet(names.take_ids(every), labels, x)
    for rel, key in enumerate(schema.edge_types):
        own = graph.edges([rel])
        edges[key] = EdgeSet(
            index=graph.local(torch.stack([own.head, own.tail])).numpy(),
            weight=None if weight is None else weight[find_edges(graph.csr, *own)].numpy(),
            aliases=schema.aliases[rel],
            symmetric=schema.symmetric[rel],
        )
    return Network(nodes, edges)
