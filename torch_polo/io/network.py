"""A typed graph with names, in NumPy, and its conversion to PyG."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from torch_polo.io.lists import EdgeType, Triple

if TYPE_CHECKING:
    from torch_geometric.data import HeteroData


@dataclass(frozen=True)
class NodeSet:
    """The nodes of one type, sorted by id."""

    ids: list[str]
    names: list[str] | None  # a node with no name goes by its id


@dataclass(frozen=True)
class EdgeSet:
    """The distinct edges of one type, sorted."""

    index: np.ndarray  # int64 [2, n], local to the node types
    weight: np.ndarray | None = None  # float32 [n]
    aliases: tuple[str, ...] = ()
    symmetric: bool = False


@dataclass(frozen=True)
class Network:
    """What the readers make of their files. It needs no torch."""

    nodes: dict[str, NodeSet]
    edges: dict[EdgeType, EdgeSet]
    num_duplicates: int = 0  # rows that repeated an edge

    @property
    def num_edges(self) -> int:
        return sum(edges.index.shape[1] for edges in self.edges.values())

    def edge_types(self, relation: str | EdgeType) -> list[EdgeType]:
        """Lists the edge types that a name, an alias or an edge type may mean."""
        name = relation if isinstance(relation, str) else relation[1]
        return [
            key
            for key, edges in self.edges.items()
            if name in (key[1], *edges.aliases)
            and (isinstance(relation, str) or relation[::2] == key[::2])
        ]

    def without(self, triples: Iterable[Triple]) -> "Network":
        """Removes edges given by id or name; those of a symmetric relation in both directions."""
        by_relation = defaultdict(list)
        for head, relation, tail in triples:
            by_relation[relation].append((head, tail))
        lookups: dict[str, dict[str, int]] = {}
        edges = dict(self.edges)
        for relation, pairs in by_relation.items():
            for key in self.edge_types(relation):
                for node_type in key[::2]:
                    if node_type not in lookups:
                        lookups[node_type] = self._lookup(node_type)
                heads, tails, old = lookups[key[0]], lookups[key[2]], edges[key]
                found = [(heads[h], tails[t]) for h, t in pairs if h in heads and t in tails]
                if old.symmetric:
                    found += [(tail, head) for head, tail in found]
                hidden = np.array([head << 32 | tail for head, tail in found], np.int64)
                keep = ~np.isin(old.index[0] << 32 | old.index[1], hidden)
                weight = None if old.weight is None else old.weight[keep]
                index = np.ascontiguousarray(old.index[:, keep])
                edges[key] = replace(old, index=index, weight=weight)
        return replace(self, edges=edges)

    def to_hetero_data(self) -> "HeteroData":
        import torch
        from torch_geometric.data import HeteroData

        data = HeteroData()
        for node_type, nodes in self.nodes.items():
            store = data.get_node_store(node_type)
            store.num_nodes = len(nodes.ids)
            store.node_id = nodes.ids
            if nodes.names is not None:
                store.node_name = nodes.names
        for edge_type, edges in self.edges.items():
            store = data.get_edge_store(*edge_type)
            store.edge_index = torch.from_numpy(edges.index)
            if edges.weight is not None:
                store.edge_weight = torch.from_numpy(edges.weight)
            if edges.aliases:
                store.alias = edges.aliases[0] if len(edges.aliases) == 1 else list(edges.aliases)
            if edges.symmetric:
                store.symmetric = True
        return data

    def _lookup(self, node_type: str) -> dict[str, int]:
        nodes = self.nodes[node_type]
        names = {name: index for index, name in enumerate(nodes.names or ())}
        return names | {id: index for index, id in enumerate(nodes.ids)}
