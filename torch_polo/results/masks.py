"""An explanation as masks over the user's own PyG graph."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_polo.results.paths import Edge, Node

if TYPE_CHECKING:
    from torch_polo.results.explanation import Explanation


def to_pyg(explanation: "Explanation", data: Any) -> Any:
    """Return PyG's explanation object for ``data``; see :meth:`Explanation.to_pyg`."""
    from torch_geometric.data import Data, HeteroData

    on_paths = (node for path in explanation.paths for node in path.nodes)
    nodes = [explanation.source, explanation.target, *on_paths]
    if isinstance(data, HeteroData):
        return _for_hetero_data(data, nodes, list(explanation.edges()))
    if isinstance(data, Data):
        return _for_data(data, nodes, list(explanation.edges()))
    raise TypeError(f"to_pyg needs a Data or a HeteroData, got {type(data).__name__}")


def _for_hetero_data(data: Any, nodes: list[Node], edges: list[Edge]) -> Any:
    from torch_geometric.explain import HeteroExplanation

    result = HeteroExplanation.from_dict(data.to_dict())
    indices = {key: store.edge_index for key, store in data.edge_items() if "edge_index" in store}
    for key, edge_index in indices.items():
        result[key].edge_mask = torch.zeros(edge_index.size(1), device=edge_index.device)
    for edge in edges:
        head_type, relation, tail_type = edge.edge_type
        found = False
        for key, backwards in (
            (edge.edge_type, False),
            ((tail_type, f"rev_{relation}", head_type), True),
        ):
            if key in indices:
                hit = _joins(indices[key].flip(0) if backwards else indices[key], edge)
                result[key].edge_mask[hit] = 1
                found |= bool(hit.any())
        if not found:
            raise _missing(edge)
    for node_type in data.node_types:
        own = [node for node in nodes if node.type == node_type]
        result[node_type].node_mask = _node_mask(own, data[node_type].num_nodes)
    return result


def _for_data(data: Any, nodes: list[Node], edges: list[Edge]) -> Any:
    from torch_geometric.explain import Explanation

    result = Explanation.from_dict(data.to_dict())
    result.edge_mask = torch.zeros(data.edge_index.size(1), device=data.edge_index.device)
    names = list(getattr(data, "relation_names", None) or map(str, range(data.num_edge_types)))
    for edge in edges:
        relation = edge.edge_type[1]
        hit = torch.zeros_like(result.edge_mask, dtype=torch.bool)
        for name, index in (
            (relation, data.edge_index),
            (f"rev_{relation}", data.edge_index.flip(0)),
        ):
            if name in names:
                hit |= _joins(index, edge) & (data.edge_type == names.index(name))
        if not hit.any():
            raise _missing(edge)
        result.edge_mask[hit] = 1
    result.node_mask = _node_mask(nodes, data.num_nodes)
    return result


def _node_mask(nodes: list[Node], num_nodes: int) -> Tensor:
    mask = torch.zeros(num_nodes, 1)
    mask[[node.index for node in nodes]] = 1
    return mask


def _joins(edge_index: Tensor, edge: Edge) -> Tensor:
    head, tail = edge.head, edge.tail
    hit = (edge_index[0] == head.index) & (edge_index[1] == tail.index)
    if edge.symmetric and head.type == tail.type:
        hit |= (edge_index[0] == tail.index) & (edge_index[1] == head.index)
    return hit


def _missing(edge: Edge) -> ValueError:
    return ValueError(
        f"the graph lacks the edge {edge.head} -{edge.edge_type[1]}-> {edge.tail}; "
        "pass the graph that the model was given"
    )
