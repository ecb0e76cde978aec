"""The graph that walks run on: its types, its names, and conversion from users' objects."""

from torch_polo.graph.graph import Graph
from torch_polo.graph.names import WrongNodeType
from torch_polo.graph.pyg import held_out
from torch_polo.graph.schema import EdgeType, Schema
from torch_polo.graph.splitting import edge_folds, split_edges
from torch_polo.graph.triples import Triples

__all__ = [
    "EdgeType",
    "Graph",
    "Schema",
    "Triples",
    "WrongNodeType",
    "edge_folds",
    "held_out",
    "split_edges",
]
