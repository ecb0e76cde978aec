"""Ids and names on a PyG graph, in a form that survives its `subgraph` and transforms."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.data.storage import NodeStorage

_KEYS = ("node_id", "node_name")


class NameList(list[str]):
    """A list that a mask or a vector of indices can select from, as PyG's `subgraph` does.

    Example:
        >>> names = NameList(["a", "b", "c"])
        >>> names[torch.tensor([2, 0])], names.index("b")
        (['c', 'a'], 1)
    """

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, list) or getattr(index, "ndim", 0) == 1:
            index = np.asarray(index.cpu() if isinstance(index, Tensor) else index)
            rows = np.arange(len(self))[index].tolist() if len(index) else []
            return NameList(map(super().__getitem__, rows))
        found = super().__getitem__(index)
        return NameList(found) if isinstance(index, slice) else found

    def __reduce__(self) -> tuple[Any, ...]:
        return NameList, (list(self),)  # a form that `torch.load(weights_only=True)` takes


class NamedNodes(NodeStorage):
    """A store whose names stay `NameList`s, though `clone` and `to` make plain lists of them."""

    def __setitem__(self, key: str, value: Any) -> None:
        plain = key in _KEYS and type(value) is list
        super().__setitem__(key, NameList(value) if plain else value)


torch.serialization.add_safe_globals([NameList, NamedNodes])


def set_nodes(
    store: NodeStorage | Data, count: int, ids: Iterable[str] | None, names: Iterable[str] | None
) -> None:
    """Gives a node store, or a `Data`, its `num_nodes`, `node_id` and `node_name`."""
    if type(store) is NodeStorage:  # PyG has no public way to choose a store's class
        object.__setattr__(store, "__class__", NamedNodes)
    store.num_nodes = count
    for key, values in zip(_KEYS, (ids, names)):
        if values is not None:
            store[key] = NameList(values)
