"""The sorted graph with its types and names."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import accumulate
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_polo.graph.build import build
from torch_polo.graph.names import AMBIGUOUS, MISSING, NodeNames, Strings
from torch_polo.graph.pyg import read_walkable, relation_specs
from torch_polo.graph.raw import Block, Nodes, RawGraph, as_features, as_integers
from torch_polo.graph.schema import Schema
from torch_polo.graph.state import pack, unpack
from torch_polo.graph.triples import Triples, as_triples
from torch_polo.ops import CSR, find_edges


class Graph:
    """A knowledge graph, ready to walk on. `Graph.from_data` makes one.

    Node ids are global: type `t` has the ids from `type_ptr[t]` up to `type_ptr[t + 1]`.

    Args:
        schema: The node types and relations.
        csr: The edges and their inverses.
        names: The size, ids and names of each node type.
        x: Float32 node features by type index, where there are any.

    Example:
        >>> from torch_geometric.data import HeteroData
        >>> data = HeteroData()
        >>> data["Drug"].node_id = ["a", "b"]
        >>> data["Gene"].node_id = ["g"]
        >>> data["Drug", "binds", "Gene"].edge_index = torch.tensor([[0, 1], [0, 0]])
        >>> graph = Graph.from_data(data)
        >>> graph
        Graph(num_nodes=3, num_edges=2, num_relations=1)
        >>> graph.triples([("b", "binds", "g")])
        Triples(head=tensor([1]), rel=tensor([0]), tail=tensor([2]))
    """

    def __init__(
        self, schema: Schema, csr: CSR, names: Sequence[NodeNames], x: dict[int, Tensor]
    ) -> None:
        self.schema = schema
        self.csr = csr
        self.names = tuple(names)
        self.x = x
        self._starts = list(accumulate((kind.count for kind in names), initial=0))
        self.type_ptr = csr.rowptr.new_tensor(self._starts)  # int64 [T + 1]

    @classmethod
    def from_data(cls, data: Any, symmetric: Any = (), schema: Schema | None = None) -> "Graph":
        """Converts a user's graph, which is left unchanged.

        Args:
            data: A `HeteroData`, a `Data`, a DGL graph, a PyKEEN `TriplesFactory` or a `Graph`.
            symmetric: Relations to treat as undirected, besides those that the graph marks so
                or stores in both directions.
            schema: The numbering to follow. A relation that `data` lacks is empty, and one that
                the schema lacks is an error.
        """
        if isinstance(data, Graph):
            extra = relation_specs(symmetric, list(data.schema.edge_types))
            if not extra and schema in (None, data.schema):
                return data
            raw = data._raw()
        else:
            raw = read_walkable(data)
        features = {
            id(nodes): as_features(nodes.x, nodes.count, f"'x' of node type {kind!r}")
            for kind, nodes in raw.nodes.items()
            if nodes.x is not None
        }
        schema, csr, every = build(raw, symmetric, schema)
        names, x = [], {}
        for kind, (name, nodes) in enumerate(zip(schema.node_types, every)):
            ids, labels = (None if v is None else Strings(v) for v in (nodes.ids, nodes.names))
            names.append(NodeNames(name, nodes.count, ids, labels))
            if id(nodes) in features and features[id(nodes)].size(1):
                x[kind] = features[id(nodes)]
        return cls(schema, csr, names, x)

    @property
    def device(self) -> torch.device:
        """The device of the graph's tensors, and of those that its methods return."""
        return self.type_ptr.device

    @property
    def num_nodes(self) -> int:
        """The number of nodes of all types."""
        return self._starts[-1]

    @cached_property
    def num_edges(self) -> int:
        """The number of distinct triples. A pair linked by a symmetric relation counts once."""
        # Every edge is stored twice, except a self-loop of a symmetric relation.
        node, segment = self._segments([r for r, flag in enumerate(self.schema.symmetric) if flag])
        loops = find_edges(self.csr, node, self.csr.rel[segment].long(), node) >= 0
        return (len(self.csr.col) + int(loops.sum())) // 2

    @property
    def has_names(self) -> bool:
        """Whether any node has an id or a name."""
        return any(kind.columns for kind in self.names)

    def answer_range(self, rel: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the first id, and the id past the last, of the type at which each `rel` ends."""
        kind = self._target_types[rel]
        return self.type_ptr[kind], self.type_ptr[kind + 1]

    def node_type(self, nodes: Tensor) -> Tensor:
        """Returns the type index of each node; -1 stays -1."""
        return torch.bucketize(nodes.contiguous(), self.type_ptr.to(nodes.device), right=True) - 1

    def local(self, nodes: Tensor) -> Tensor:
        """Returns each node's index within its type; -1 stays -1."""
        starts = self.type_ptr.to(nodes.device)[self.node_type(nodes)]
        return torch.where(nodes < 0, -1, nodes - starts)

    def nodes(self, spec: Any, node_type: int) -> Tensor:
        """Returns the global ids `[n]` of one or many nodes.

        Args:
            spec: Ids, names or local indices. Text is tried as an id, then as a name, then as
                either without regard to case.
            node_type: The index of the type that they belong to.
        """
        names = self.names[node_type]
        if isinstance(spec, np.ndarray) and spec.dtype.kind not in "iufb":
            spec = spec.ravel().tolist()
        if isinstance(spec, Tensor | np.ndarray):
            index = as_integers(spec, f"a tensor of {names.kind} indices").long()
            if index.dim() > 1:
                raise ValueError(f"node indices must be a vector, not shape {list(index.shape)}")
        else:
            many = isinstance(spec, Iterable) and not isinstance(spec, str | bytes)
            index = self._resolve(list(spec) if many else [spec], names)
        if index.numel() and (highest := int(index.max())) >= names.count:
            hint = f"; to mean an id, pass the text '{highest}'" if names.columns else ""
            raise ValueError(f"{names.kind} index {highest} is not below {names.count}{hint}")
        return (index.reshape(-1) + self._starts[node_type]).to(self.device)

    def find(self, name: str, node_type: int | None = None) -> int:
        """Returns the global id of the one node with this id or name, or -1 if not exactly one."""
        kinds = range(len(self.names)) if node_type is None else [node_type]
        for caseless in (False, True):
            found = [(kind, int(self.names[kind].lookup([name], caseless)[0])) for kind in kinds]
            if found := [(kind, local) for kind, local in found if local != MISSING]:
                kind, local = found[0]
                return self._starts[kind] + local if len(found) == 1 and local >= 0 else -1
        return -1

    def node_id(self, node: int) -> str:
        """Returns a node's id. Without ids it is the name, if unique, or the local index."""
        return self.node_ids(torch.tensor([int(node)]))[0]

    def node_name(self, node: int) -> str:
        """Returns a node's name, or else its id."""
        return self.node_names(torch.tensor([int(node)]))[0]

    def node_ids(self, nodes: Tensor) -> list[str]:
        """Returns `node_id` of each node in a flat list; -1 gives an empty string."""
        return self._texts(nodes, NodeNames.take_ids)

    def node_names(self, nodes: Tensor) -> list[str]:
        """Returns `node_name` of each node in a flat list; -1 gives an empty string."""
        return self._texts(nodes, NodeNames.take_names)

    def edges(self, relations: Sequence[int]) -> Triples:
        """Returns the distinct edges of some relations, a symmetric one's with `head <= tail`."""
        head, rel, position = self._entries(relations)
        tail = self.csr.col[position].long()
        if any(self.schema.invert(int(r)) == r for r in relations):
            keep = (self.csr.inverse[rel] != rel) | (head <= tail)
            return Triples(head[keep], rel[keep], tail[keep])
        return Triples(head, rel, tail)

    def triples(self, edges: Any, targets: Sequence[int] = ()) -> Triples:
        """Converts edges that a user gives for training, validation, testing or filtering.

        Relations in the result are forward ids. A node or relation that the graph lacks becomes
        -1, and its edge is kept.

        Args:
            edges: A graph object (its positive labelled edges, if it has any), a `[2, n]` tensor,
                `(head, relation, tail)` tensors or rows, a data frame, or `Triples`.
            targets: The model's relations. Forms that name no relation need exactly one.
        """
        return Triples(*(column.to(self.device) for column in as_triples(self, edges, targets)))

    def to(self, device: torch.device | str) -> "Graph":
        """Returns the graph on a device. Names stay on the host."""
        x = {kind: x.to(device) for kind, x in self.x.items()}
        return Graph(self.schema, self.csr.to(device), self.names, x)

    def state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Returns the graph as a JSON object and named tensors."""
        return pack(self)

    @classmethod
    def from_state(cls, meta: dict[str, Any], tensors: dict[str, Tensor]) -> "Graph":
        """Rebuilds a graph from `state`, after checking every size and index. Copies nothing."""
        try:
            return cls(*unpack(meta, tensors))
        except KeyError as error:
            raise ValueError(f"the saved graph is damaged: {error} is missing") from None
        except ValueError as error:
            raise ValueError(f"the saved graph is damaged: {error}") from None

    def __repr__(self) -> str:
        return (
            f"Graph(num_nodes={self.num_nodes}, num_edges={self.num_edges}, "
            f"num_relations={self.schema.num_relations})"
        )

    @cached_property
    def _target_types(self) -> Tensor:
        ids = range(2 * self.schema.num_relations)
        return self.type_ptr.new_tensor(list(map(self.schema.target_type, ids)))

    def _resolve(self, items: list[Any], names: NodeNames) -> Tensor:
        items = [v.item() if isinstance(v, Tensor) and v.numel() == 1 else v for v in items]
        for item in items:
            if isinstance(item, bool) or not isinstance(item, str | Integral):
                raise TypeError(f"a node is a name, an id or an index, not {item!r}")
        words = [item for item in items if isinstance(item, str)]
        found = dict(zip(words, names.lookup(words).tolist()))
        for word, local in found.items():
            if local == AMBIGUOUS:
                raise names.ambiguous(word)
            if local == MISSING:
                for other in self.names:
                    if other.columns and other.lookup([word])[0] != MISSING:
                        raise ValueError(
                            f"{word!r} has the type {other.kind}, but {names.kind} is needed here"
                        )
                raise names.unknown(word)
        index = [found.get(item, item) for item in items]
        return as_integers(index, f"a list of {names.kind} indices").long()

    def _texts(self, nodes: Tensor, take: Callable[[NodeNames, list[int]], list[str]]) -> list[str]:
        ids = torch.as_tensor(nodes).reshape(-1).cpu().numpy()
        if len(ids) and ids.max() >= self.num_nodes:
            raise ValueError(f"node {ids.max()} is not below {self.num_nodes}")
        kinds = np.searchsorted(self._starts, ids, side="right") - 1
        texts = np.full(len(ids), "", dtype=object)
        for kind in set(kinds.tolist()) - {-1}:
            mask = kinds == kind
            found = take(self.names[kind], (ids[mask] - self._starts[kind]).tolist())
            texts[mask] = np.array(found, dtype=object)
        return texts.tolist()

    def _segments(self, relations: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Returns the node and the index of each segment of these relations."""
        wanted = torch.zeros(2 * self.schema.num_relations, dtype=torch.bool, device=self.device)
        wanted[[int(rel) for rel in relations]] = True
        segment = wanted.index_select(0, self.csr.rel).nonzero().flatten()
        return torch.searchsorted(self.csr.rowptr, segment, right=True) - 1, segment

    def _entries(self, relations: Sequence[int]) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the source, the relation and the position in `col` of each stored edge."""
        node, segment = self._segments(relations)
        first = self.csr.segptr[segment]
        size = self.csr.segptr[segment + 1] - first
        owner = torch.repeat_interleave(size)
        position = (first - size.cumsum(0) + size)[owner]
        position += torch.arange(len(owner), device=self.device)
        return node[owner], self.csr.rel[segment].long()[owner], position

    def _raw(self) -> RawGraph:
        graph, schema = self.to("cpu"), self.schema
        head, rel, position = graph._entries(range(schema.num_relations))
        index = graph.local(torch.stack([head, graph.csr.col[position].long()]))
        every = Block(index, rel, None if graph.csr.weight is None else graph.csr.weight[position])
        groups = rel.argsort().split(rel.bincount(minlength=schema.num_relations).tolist())
        blocks = [every.select(group) for group in groups]
        for relation, block in enumerate(blocks):
            block.relation = relation
        nodes = {}
        for kind, names in enumerate(self.names):
            ids, labels = (None if c is None else c.tolist() for c in (names.ids, names.names))
            nodes[names.kind] = Nodes(names.count, ids, labels, graph.x.get(kind))
        keys = list(schema.edge_types)
        symmetric = [key for key, flag in zip(keys, schema.symmetric) if flag]
        aliases = dict(zip(keys, schema.aliases))
        return RawGraph(nodes, keys, blocks, schema.homogeneous, True, symmetric, aliases)
