"""The types of what users may pass as a graph, a relation, nodes and edges."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from torch import Tensor
from torch_geometric.data import Data, Dataset, HeteroData

from torch_polo.graph.catalog import Catalog
from torch_polo.graph.schema import EdgeType
from torch_polo.graph.triples import Triples


class DGLGraph(Protocol):
    """A graph of DGL, which need not be installed."""

    @property
    def canonical_etypes(self) -> list[EdgeType]: ...


class TriplesFactory(Protocol):
    """A set of triples of PyKEEN, which need not be installed."""

    mapped_triples: Tensor


GraphObject: TypeAlias = HeteroData | Data | Dataset | DGLGraph | TriplesFactory
"""A graph of another library."""

GraphLike: TypeAlias = GraphObject | Catalog
"""A graph of another library, or a `Graph`."""

RelationLike: TypeAlias = str | EdgeType | int
"""A name or an alias, an edge type, or an id."""

RelationsLike: TypeAlias = RelationLike | Iterable[RelationLike] | Tensor
"""One relation or several."""

NodeLike: TypeAlias = str | int | Tensor
"""An id, a name, or an index within the node type."""

NodesLike: TypeAlias = NodeLike | Iterable[NodeLike] | np.ndarray
"""One node or several."""

EdgesLike: TypeAlias = (
    GraphObject
    | Triples
    | Tensor
    | np.ndarray
    | pd.DataFrame
    | Mapping[str, Any]
    | Iterable[Sequence[NodeLike | RelationLike] | Tensor]
)
"""A graph's edges, `[2, n]` indices, a frame, a part of an OGB split, or rows."""

Omission: TypeAlias = "str | EdgeType | tuple[str, NodeLike] | Iterable[Omission]"
"""A relation, a node type or a node by name; an edge type; `(type, node)`; or a list of these."""

SplitBy: TypeAlias = Literal["edge", "tail", "head"]
"""What a split draws: single edges, or tails or heads with all their target edges."""
