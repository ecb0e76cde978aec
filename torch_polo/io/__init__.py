"""Users' files: graphs, splits, node names and query lists. Parsing needs no torch."""

from torch_polo.io.dataset import Dataset, read_dataset, read_graph
from torch_polo.io.edge_file import read_triples
from torch_polo.io.options import ReadOptions
from torch_polo.io.queries import Query, read_queries
from torch_polo.io.summary import summarise

__all__ = [
    "Dataset",
    "Query",
    "ReadOptions",
    "read_dataset",
    "read_graph",
    "read_queries",
    "read_triples",
    "summarise",
]
