"""Edges that a result holds as indices, as global ids and as a table of names."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from torch import Tensor

if TYPE_CHECKING:
    from torch_polo.graph import Graph


def global_ids(graph: "Graph", head: Tensor, relation: Tensor, tail: Tensor) -> list[Tensor]:
    """Return heads and tails, given within their types, as global ids. Padding stays -1."""
    relation, found = relation.to(graph.device), []
    for index, arriving in (head, graph.csr.inverse[relation]), (tail, relation):
        first = graph.answer_range(arriving)[0].to(index.device)
        found.append((index + first).where(index >= 0, -1))
    return found


def edge_frame(
    graph: "Graph", head: Tensor, relation: Tensor, tail: Tensor, figures: Mapping[str, Tensor]
) -> pd.DataFrame:
    """Return a row for each of ``[n]`` edges: its names, the ``figures``, its ids and indices."""
    heads, tails = global_ids(graph, head, relation, tail)
    return pd.DataFrame(
        {
            "head": _texts(heads, graph.node_names),
            "relation": _texts(relation, lambda ids: [*map(graph.schema.name, ids.tolist())]),
            "tail": _texts(tails, graph.node_names),
            **{name: values.detach().cpu().numpy() for name, values in figures.items()},
            "head_id": _texts(heads, graph.node_ids),
            "tail_id": _texts(tails, graph.node_ids),
            "head_index": head.cpu().numpy(),
            "tail_index": tail.cpu().numpy(),
        }
    )


def _texts(ids: Tensor, read: Callable[[Tensor], list[str]]) -> np.ndarray:
    """Decode the text of each distinct id once."""
    distinct, where = ids.unique(return_inverse=True)
    return np.array(read(distinct), dtype=object)[where.cpu().numpy()]
