"""Reads the false edges that PyG's link splits carry."""

import copy
from typing import Any

from torch_geometric.data import Data, HeteroData

from torch_polo.graph.raw import as_edge_index, as_tensor, per_edge

_PREFIXES = "neg_edge_label", "edge_label", "pos_edge_label"


def false_edges(data: Any) -> Data | HeteroData | None:
    """A copy that stands for the edges with an ``edge_label`` of 0 or less, if there are any.

    Those of ``neg_edge_label_index`` count too. Anything but a PyG object has none.
    """
    if not isinstance(data, Data | HeteroData):
        return None
    data, count = copy.copy(data), 0
    for store in data.edge_stores:
        prefix = next((p for p in _PREFIXES if f"{p}_index" in store), None)
        if prefix is None:
            continue
        index = as_edge_index(store[f"{prefix}_index"], f"'{prefix}_index'")
        kept: Any = slice(None) if prefix == "neg_edge_label" else slice(0)
        if prefix == "edge_label" and prefix in store:
            what = "'edge_label'"
            kept = ~(per_edge(as_tensor(store[prefix], what), index.size(1), what) > 0)
        types = store.get(f"{prefix}_type")
        for key in [key for key in store if "edge_label" in key]:
            del store[key]
        store["pos_edge_label_index"] = index[:, kept]
        if types is not None:
            store["pos_edge_label_type"] = as_tensor(types, f"'{prefix}_type'").cpu()[kept]
        count += index[:, kept].size(1)
    return data if count else None
