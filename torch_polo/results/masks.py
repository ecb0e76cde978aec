"""An explanation as masks over the user's own PyG graph."""

from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data, HeteroData
from torch_geometric.explain import Explanation as PyGExplanation
from torch_geometric.explain import HeteroExplanation

from torch_polo.graph import Graph
from torch_polo.graph.pyg import read_walkable
from torch_polo.graph.schema import TWIN_PREFIX
from torch_polo.ops import find_edges
from torch_polo.results.paths import SIMILAR, Edge, Explained, Node

_ADVICE = "pass the graph that the model was given"

EdgeType = tuple[str, str, str]
Mirrors = tuple[tuple[EdgeType, EdgeType], ...]


def to_pyg(explanation: Explained, data: Any, mirrors: Mirrors) -> Any:
    """Return PyG's explanation object for ``data``; see :meth:`Explanation.to_pyg`."""
    if not isinstance(data, Data | HeteroData):
        raise TypeError(f"to_pyg needs a Data or a HeteroData, got {type(data).__name__}")
    on_paths = (node for path in explanation.paths for node in path.nodes)
    nodes = [explanation.source, explanation.target, *on_paths]
    mask = _mask_hetero_data if isinstance(data, HeteroData) else _mask_data
    return mask(data, nodes, list(explanation.edges()), mirrors)


def _copies(edge: Edge, mirrors: Mirrors) -> dict[EdgeType, bool]:
    """The edge types that may store an edge, and whether each has it backwards."""
    head_type, relation, tail_type = own = edge.edge_type
    mirrored = (other for pair in mirrors if own in pair for other in pair if other != own)
    twin = tail_type, TWIN_PREFIX + relation, head_type
    return {own: False} | dict.fromkeys([twin, *mirrored], True)


def _mask_hetero_data(
    data: HeteroData, nodes: list[Node], edges: list[Edge], mirrors: Mirrors
) -> HeteroExplanation:
    result = HeteroExplanation.from_dict(data.to_dict())
    indices = {key: store.edge_index for key, store in data.edge_items() if "edge_index" in store}
    for key, edge_index in indices.items():
        result[key].edge_mask = torch.zeros(edge_index.size(1), device=edge_index.device)
    unlisted = []
    for edge in edges:
        copies = _copies(edge, mirrors)
        hits = {key: _joins(indices[key], edge, copies[key]) for key in copies if key in indices}
        if not any(hit.any() for hit in hits.values()):
            unlisted.append(edge)
        for key, hit in hits.items():
            result[key].edge_mask[hit] = 1
    _require(data, unlisted)

    counts = {kind: stored.count for kind, stored in read_walkable(data).nodes.items()}
    if stray := next((node for node in nodes if node.type not in counts), None):
        raise ValueError(f"the graph lacks the node type {stray.type!r}; {_ADVICE}")
    device = next((edge_index.device for edge_index in indices.values()), None)
    for kind, count in counts.items():
        _mask_nodes(result[kind], [node for node in nodes if node.type == kind], count, device)
    return result


def _mask_data(
    data: Data, nodes: list[Node], edges: list[Edge], mirrors: Mirrors
) -> PyGExplanation:
    if data.edge_index is None:
        raise ValueError("the Data has no 'edge_index' for a mask to follow")
    raw, edge_index = read_walkable(data), data.edge_index
    ids = {key[1]: rel for rel, key in enumerate(raw.edge_types)}
    if not raw.named and "edge_type" in data:
        # Numbered relations may be followed by their inverses, as in RelLinkPredDataset.
        count = Graph.from_data(data).schema.num_relations
        ids |= {f"{TWIN_PREFIX}{rel}": rel + count for rel in range(count)}
    edge_type = data.edge_type.flatten() if "edge_type" in data else torch.zeros_like(edge_index[0])

    result = PyGExplanation.from_dict(data.to_dict())
    result.edge_mask = torch.zeros(edge_index.size(1), device=edge_index.device)
    unlisted = []
    for edge in edges:
        hit = torch.zeros_like(result.edge_mask, dtype=torch.bool)
        for (_, name, _), backwards in _copies(edge, mirrors).items():
            if name in ids:
                hit |= _joins(edge_index, edge, backwards) & (edge_type == ids[name])
        if not hit.any():
            unlisted.append(edge)
        result.edge_mask[hit] = 1
    _require(data, unlisted)
    (stored,) = raw.nodes.values()
    _mask_nodes(result, nodes, stored.count, edge_index.device)
    return result


def _mask_nodes(store: Any, nodes: list[Node], count: int, device: torch.device | None) -> None:
    if stray := next((node for node in nodes if node.index >= count), None):
        raise ValueError(f"the graph lacks the node {stray}; {_ADVICE}")
    store.num_nodes = count
    store.node_mask = torch.zeros(count, 1, device=device)
    store.node_mask[[node.index for node in nodes]] = 1


def _joins(edge_index: Tensor, edge: Edge, backwards: bool) -> Tensor:
    """Return which columns of ``edge_index`` hold the edge, or its reverse if ``backwards``."""
    heads, tails = edge_index[int(backwards)], edge_index[int(not backwards)]
    hit = (heads == edge.head.index) & (tails == edge.tail.index)
    if edge.symmetric:
        hit |= (heads == edge.tail.index) & (tails == edge.head.index)
    return hit


def _require(data: Data | HeteroData, edges: list[Edge]) -> None:
    """Refuse edges that are not in ``data`` even as supervision edges, or through a mirror."""
    if edges := [edge for edge in edges if edge.edge_type[1] != SIMILAR]:
        graph = Graph.from_data(data)
        rows = [(edge.head.index, edge.edge_type, edge.tail.index) for edge in edges]
        absent = find_edges(graph.csr, *graph.triples(rows, distinct=False)) < 0
        if absent.any():
            raise _missing(edges[int(absent.nonzero()[0])])


def _missing(edge: Edge) -> ValueError:
    return ValueError(
        f"the graph lacks the edge {edge.head} -{edge.edge_type[1]}-> {edge.tail}; {_ADVICE}"
    )
