"""A typed graph with names, in NumPy, and its conversion to PyG."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from torch_polo.io.lists import EdgeType, Triple

if TYPE_CHECKING:
    from torch_geometric.data import HeteroData

# As in graph/mirrors.py, which needs torch: fewer edges may be mirrored by chance, and relations
# of one name need only mirror this share of each other.
_FEWEST_MIRRORED = 10
_NAMESAKE_SHARE = 0.75


def pack(head: np.ndarray, tail: np.ndarray) -> np.ndarray:
    """Returns one int64 key for each pair of node indices."""
    return head.astype(np.int64, copy=False) << 32 | tail


@dataclass(frozen=True)
class NodeSet:
    """The nodes of one type, sorted by id."""

    ids: list[str]
    names: list[str] | None  # a node with no name goes by its id
    x: np.ndarray | None = None  # float32 [num_nodes, num_features]


@dataclass(frozen=True)
class EdgeSet:
    """The distinct edges of one type, sorted."""

    index: np.ndarray  # int64 [2, n], local to the node types
    weight: np.ndarray | None = None  # float32 [n]
    aliases: tuple[str, ...] = ()
    symmetric: bool = False

    def without(self, pairs: np.ndarray) -> "EdgeSet":
        """Removes the edges with these packed pairs."""
        keep = ~np.isin(pack(*self.index), pairs)
        weight = None if self.weight is None else self.weight[keep]
        return replace(self, index=np.ascontiguousarray(self.index[:, keep]), weight=weight)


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

    def locate(self, triples: Sequence[Triple]) -> dict[EdgeType, np.ndarray]:
        """Returns the row, head and tail ``[3, n]`` of the triples whose nodes the graph has."""
        by_relation = defaultdict(list)
        for row, (head, relation, tail) in enumerate(triples):
            by_relation[relation].append((row, head, tail))
        lookup = cache(self._lookup)
        found: dict[EdgeType, list[tuple[int, int, int]]] = defaultdict(list)
        for relation, rows in by_relation.items():
            for key in self.edge_types(relation):
                heads, tails = lookup(key[0]), lookup(key[2])
                found[key] += [
                    (row, heads[head], tails[tail])
                    for row, head, tail in rows
                    if head in heads and tail in tails
                ]
        return {key: np.array(rows, np.int64).reshape(-1, 3).T for key, rows in found.items()}

    def mirror(self, key: EdgeType) -> EdgeType | None:
        """Returns the edge type that lists the edges of ``key`` reversed, which may be itself."""
        own = self.edges[key]
        if own.symmetric:
            return key
        size = own.index.shape[1]
        for other in (key[::-1], *self._by_size[size]):
            if other not in self.edges:
                continue
            index = self.edges[other].index
            fewer, more = sorted((size, index.shape[1]))
            if other[::-2] != key[::2] or not fewer:
                continue
            if other == key[::-1] != key:
                needed = max(_NAMESAKE_SHARE * fewer, more / 2)
            elif ((index[0] == own.index[1, 0]) & (index[1] == own.index[0, 0])).any():
                needed = size
            else:
                continue
            if np.isin(pack(*own.index), pack(*index[::-1])).sum() >= needed:
                return other
        return None

    def without(self, triples: Sequence[Triple]) -> "Network":
        """Removes edges given by id or name, and their copies in the other direction."""
        edges = dict(self.edges)
        for key, (_, head, tail) in self.locate(triples).items():
            if len(head):
                edges[key] = edges[key].without(pack(head, tail))
                if (mirror := self.mirror(key)) is not None:
                    edges[mirror] = edges[mirror].without(pack(tail, head))
        return replace(self, edges=edges)

    def sentences(self, count: int = 3) -> list[str]:
        """Spells out one edge of each of the largest relations, or more where there are few."""
        largest = sorted(self.edges, key=lambda key: -self.edges[key].index.shape[1])[:count]
        sentences = []
        for key in largest:
            index = self.edges[key].index
            picks = np.linspace(0, index.shape[1], count // len(largest), endpoint=False, dtype=int)
            for head, tail in index[:, np.unique(picks)].T if index.size else ():
                sentences.append(
                    f"{self._spell(key[0], head)} {key[1]} {self._spell(key[2], tail)}"
                )
        return sentences

    def to_hetero_data(self) -> "HeteroData":
        import torch
        from torch_geometric.data import HeteroData

        from torch_polo.graph.name_lists import set_nodes

        data = HeteroData()
        for node_type, nodes in self.nodes.items():
            store = data.get_node_store(node_type)
            set_nodes(store, len(nodes.ids), nodes.ids, nodes.names)
            if nodes.x is not None:
                store.x = torch.from_numpy(nodes.x)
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

    @cached_property
    def _by_size(self) -> dict[int, list[EdgeType]]:
        groups = defaultdict(list)
        for key, edges in self.edges.items():
            if edges.index.shape[1] >= _FEWEST_MIRRORED:
                groups[edges.index.shape[1]].append(key)
        return groups

    def _spell(self, node_type: str, index: int) -> str:
        nodes = self.nodes[node_type]
        name = (nodes.names or nodes.ids)[index]
        return f"{name} ({node_type})" if len(self.nodes) > 1 else name

    def _lookup(self, node_type: str) -> dict[str, int]:
        nodes = self.nodes[node_type]
        names = {name: index for index, name in enumerate(nodes.names or ())}
        return names | {id: index for index, id in enumerate(nodes.ids)}
