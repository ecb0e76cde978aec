"""Reads nodes, edges and splits from PyG's `Data` and `HeteroData`."""

import warnings
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data, HeteroData

from torch_polo.graph.foreign import as_pyg, is_graph
from torch_polo.graph.raw import (
    Block,
    Nodes,
    RawGraph,
    as_edge_index,
    as_integers,
    as_tensor,
    as_texts,
    as_weight,
    per_edge,
    twin_of,
)
from torch_polo.graph.schema import EdgeType, is_edge_type
from torch_polo.graph.symmetry import split_mirrors
from torch_polo.limits import MAX_NODES, MAX_RELATIONS

NODE_TYPE = "node"  # of a Data
_SPLITS = {"train": ("train",), "val": ("val", "valid"), "test": ("test",)}


@dataclass
class _Edges:
    """What one edge store holds."""

    where: str  # for messages
    every: Block
    train: Block  # what may be walked on
    val: Block | None
    test: Block | None
    labelled: Block | None  # the positive supervision edges

    def blocks(self) -> list[Block]:
        parts = [self.every, self.val, self.test, self.labelled]
        return [part for part in parts if part is not None]


def read_walkable(data: Any) -> RawGraph:
    """Returns the graph without the validation and test edges that it carries."""
    raw, stores = _read(as_pyg(data))
    blocks = [store.train for store in stores]
    for place, store in enumerate(stores):
        if (leaks := _leaks(raw, store)) is not None:
            blocks[place] = store.train.select(~leaks)
            warnings.warn(
                f"{store.where} looks like an undirected relation that was split edge by edge: "
                f"{int(leaks.sum()):,} of its {len(leaks):,} edges are stored in one direction "
                "only and are left out, since they probably mirror validation or test edges. Pass "
                "is_undirected=True to RandomLinkSplit; or, if the relation is directed, give the "
                "graph without its edge labels",
                stacklevel=4,
            )
    position = {} if raw.homogeneous else {key: i for i, key in enumerate(raw.edge_types)}
    for key, twin in position.items():
        if (forward_key := twin_of(key, position)) is None:
            continue
        forward = position[forward_key]
        # The split was made on the twin, so the twin says which edges are for training.
        if stores[twin].labelled is not None and stores[forward].labelled is None:
            for mine, other in ((forward, twin), (twin, forward)):
                block = stores[other].train
                blocks[mine] = Block(block.index.flip(0), mine, block.weight)
    held = [part for store in stores for part in (store.val, store.test) if part is not None]
    split = {place for place in position.values() if stores[place].labelled is not None}
    return replace(raw, blocks=blocks, held=held, split=split)


def read_queries(data: Any) -> RawGraph:
    """Returns the edges that an object stands for when it is given as a set of edges."""
    raw, stores = _read(as_pyg(data))
    blocks = []
    for store in stores:
        if (block := store.labelled) is not None:
            # The training part of a split is labelled with its own edges, leaks included.
            is_training = torch.equal(block.index.long(), store.train.index.long())
            leaks = _leaks(raw, store) if is_training else None
            blocks.append(block if leaks is None else block.select(~leaks))
    if not blocks:
        # `data.edge_subgraph(data.val_mask)` keeps its masks but has no training edge left.
        training = any(s.train.index.numel() for s in stores if s.train is not s.every)
        blocks = [store.train if training else store.every for store in stores]
    return replace(raw, blocks=blocks)


def _leaks(raw: RawGraph, store: _Edges) -> Tensor | None:
    """Marks the edges of a split store that mirror held-out ones, if it has any."""
    if store.labelled is None or not store.train.index.numel() or len({*raw.ends(store.train)}) > 1:
        return None
    leaks = split_mirrors(store.train, store.labelled)
    return leaks if leaks.any() else None


def held_out(data: Any) -> tuple[Data | HeteroData | None, Data | HeteroData | None]:
    """Returns the validation and test edges that a graph carries, each `None` if it has none.

    They are found in `val_mask` and `test_mask` over the edges, or in `valid_edge_index` and
    `test_edge_index`. Both results can be passed wherever edges are asked for.

    Args:
        data: A graph in any accepted form.

    Example:
        >>> data = Data(edge_index=torch.tensor([[0, 1, 2], [1, 2, 3]]), num_nodes=4)
        >>> data.val_mask = torch.tensor([False, False, True])
        >>> val, test = held_out(data)
        >>> val.edge_index.tolist(), test
        ([[2], [3]], None)
    """
    if not is_graph(data):
        return None, None
    raw, stores = _read(as_pyg(data))
    return _to_pyg(raw, [s.val for s in stores]), _to_pyg(raw, [s.test for s in stores])


def _to_pyg(raw: RawGraph, parts: list[Block | None]) -> Data | HeteroData | None:
    blocks = [block for block in parts if block is not None and block.index.numel()]
    if not blocks:
        return None
    data = Data() if raw.homogeneous else HeteroData()
    for kind, nodes in raw.nodes.items():
        store = data if raw.homogeneous else data[kind]
        store.num_nodes = nodes.count
        for key, values in (("node_id", nodes.ids), ("node_name", nodes.names)):
            if values is not None:
                store[key] = values
    for block in blocks:
        if isinstance(block.relation, int) and not raw.homogeneous:
            data[raw.edge_types[block.relation]].edge_index = block.index
            continue
        data.edge_index = block.index
        if isinstance(block.relation, Tensor):
            data.edge_type = block.relation
        if raw.named:
            data.relation_names = [key[1] for key in raw.edge_types]
    return data


def _read(data: Data | HeteroData) -> tuple[RawGraph, list[_Edges]]:
    raw, stores = _read_hetero(data) if isinstance(data, HeteroData) else _read_data(data)
    raw.symmetric += relation_specs(data.stores[0].get("symmetric", ()), raw.edge_types)
    for edges in stores:
        for block in edges.blocks():
            if block.index.numel():
                for kind, row in zip(raw.ends(block), block.index):
                    _cover(raw.nodes[kind], kind, int(row.amax()), edges.where)
    for nodes in raw.nodes.values():
        nodes.count = nodes.count if nodes.count >= 0 else ~nodes.count
    if (total := sum(nodes.count for nodes in raw.nodes.values())) > MAX_NODES:
        raise ValueError(f"the graph has {total:,} nodes; the limit is {MAX_NODES:,}")
    return raw, stores


def _cover(nodes: Nodes, kind: str, highest: int, where: str) -> None:
    """Checks an index against a stated count, or raises a count `~n` that is being inferred."""
    if nodes.count < 0:
        nodes.count = min(nodes.count, ~(highest + 1))
    elif highest >= nodes.count:
        raise ValueError(
            f"an edge of {where} has the index {highest}, but there are only {nodes.count} nodes "
            f"of type {kind!r}; indices start at 0"
        )


def relation_specs(value: Any, edge_types: list[EdgeType]) -> list[Any]:
    """Returns one relation, several, or `True` for all that may be symmetric, as a list."""
    if value is None or isinstance(value, bool):
        return [key for key in edge_types if value and key[0] == key[2]]
    if isinstance(value, Tensor):
        return value.flatten().tolist()
    kinds = {kind for key in edge_types for kind in key[::2]}
    one_type = is_edge_type(value) and {value[0], value[2]} <= kinds
    one = one_type or isinstance(value, str) or not hasattr(value, "__iter__")
    return [value] if one else list(value)


def _read_hetero(data: HeteroData) -> tuple[RawGraph, list[_Edges]]:
    nodes = {kind: _read_nodes(store, f"node type {kind!r}") for kind, store in data.node_items()}
    raw, stores = RawGraph(nodes, [], []), []
    for key, store in data.edge_items():
        for kind in key[::2]:
            nodes.setdefault(kind, Nodes(~0))
        stores.append(_read_edges(store, f"edge type {key!r}", len(raw.edge_types), None))
        raw.edge_types.append(key)
        if store.get("symmetric"):
            raw.symmetric.append(key)
        alias = store.get("alias", ())
        raw.aliases[key] = (alias,) if isinstance(alias, str) else tuple(alias)
    return raw, stores


def _read_data(data: Data) -> tuple[RawGraph, list[_Edges]]:
    store = data.stores[0]
    if not any(key.endswith("_index") or key in ("adj", "adj_t") for key in store):
        raise ValueError("the Data has no 'edge_index'")
    nodes = _read_nodes(store, "the Data")
    edges = _read_edges(store, "the Data", None, nodes.count)
    types = [b.relation for b in edges.blocks() if isinstance(b.relation, Tensor)]
    count = max((int(rel.amax()) + 1 for rel in types if len(rel)), default=0 if types else 1)
    if count > MAX_RELATIONS:
        raise ValueError(f"'edge_type' holds {count - 1:,}; ids must be below {MAX_RELATIONS:,}")
    names = _relation_names(data)
    named = names is not None
    if names is None:
        count = max(count, int(store.get("num_relations", 0)))
        names = list(map(str, range(count))) if types else ["to"]
    elif len(names) < count:
        raise ValueError(f"'edge_type' holds {count - 1}, but 'relation_names' has {len(names)}")
    elif not types and len(names) > 1:
        raise ValueError(f"the Data has {len(names)} 'relation_names' but no 'edge_type'")
    elif len(names) == 1:
        for block in (edges.train, *edges.blocks()):
            block.relation = 0
    edge_types = [(NODE_TYPE, name, NODE_TYPE) for name in names]
    return RawGraph({NODE_TYPE: nodes}, edge_types, [], homogeneous=True, named=named), [edges]


def _relation_names(data: Data) -> list[str] | None:
    store = data.stores[0]
    if "relation_names" in store:
        return as_texts(store["relation_names"], "'relation_names'")
    keys = getattr(store, "_edge_type_names", None)  # left by HeteroData.to_homogeneous
    if keys is None:
        return None
    uses = Counter(key[1] for key in keys)

    def name(key: EdgeType) -> str:
        if forward := twin_of(key, keys):
            return f"rev_{name(forward)}"
        return key[1] if uses[key[1]] == 1 else "__".join(key)

    return list(map(name, keys))


def _read_nodes(store: Any, where: str) -> Nodes:
    nodes = Nodes(~0, x=store.get("x"))
    sizes = {"num_nodes": int(store["num_nodes"])} if "num_nodes" in store else {}
    if sizes.get("num_nodes", 0) < 0:
        raise ValueError(f"'num_nodes' of {where} is negative")
    if getattr(nodes.x, "ndim", 0):
        sizes["x"] = len(nodes.x)
    if (ids := store.get("node_id")) is not None:
        nodes.numbered = isinstance(ids, Tensor)
        # PyG's tutorials store `arange(num_nodes)` here, which names nothing.
        if not (nodes.numbered and torch.equal(ids.cpu().long(), torch.arange(ids.numel()))):
            nodes.ids = as_texts(ids, f"'node_id' of {where}")
        sizes["node_id"] = len(ids)
    for key in ("node_name", "node_names", "name", "names"):
        value = store.get(key)
        # A bare `name` may just as well be the name of the whole graph.
        if value is None or ("node" not in key and not _is_column(value, sizes)):
            continue
        nodes.names = as_texts(value, f"{key!r} of {where}", nodes.ids)
        sizes[key] = len(nodes.names)
        break
    if len(set(sizes.values())) > 1:
        counts = ", ".join(f"{key!r} gives {size}" for key, size in sizes.items())
        raise ValueError(f"the number of nodes of {where} is unclear: {counts}")
    nodes.count = next(iter(sizes.values()), ~0)
    return nodes


def _is_column(value: Any, sizes: dict[str, int]) -> bool:
    listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    return listed and all(size == len(value) for size in sizes.values())


def _read_block(store: Any, prefix: str, where: str, relation: int | None) -> Block | None:
    """Reads `<prefix>_index` with its `<prefix>_type` and `<prefix>_weight`."""
    if f"{prefix}_index" not in store:
        return None
    index = as_edge_index(store[f"{prefix}_index"], f"'{prefix}_index' of {where}")
    block, count = Block(index, relation), index.size(1)
    if relation is None and (key := f"{prefix}_type") in store:
        what = f"{key!r} of {where}"
        block.relation = per_edge(as_integers(store[key], what), count, what)
    if (key := f"{prefix}_weight") in store:
        block.weight = as_weight(store[key], count, f"{key!r} of {where}")
    return block


def _read_edges(store: Any, where: str, relation: int | None, num_nodes: int | None) -> _Edges:
    parts: dict[str, Block] = {}
    for split, words in _SPLITS.items():
        for prefix in (f"{word}{infix}_edge" for word in words for infix in ("", "_pos")):
            if (block := _read_block(store, prefix, where, relation)) is not None:
                parts[split] = block
    every = parts.get("train") or _read_block(store, "edge", where, relation)
    if every is None:
        if "adj_t" in store or "adj" in store:
            raise ValueError(
                f"{where} has a sparse adjacency matrix; give its 'edge_index' instead"
            )
        every = Block(torch.empty(2, 0, dtype=torch.long), relation)
    train, count = every, every.index.size(1)
    masks = {} if "train" in parts else _read_masks(store, where, count, num_nodes)
    if masks:
        keep = masks.pop("train", torch.ones(count, dtype=torch.bool))
        for split, mask in masks.items():
            parts[split] = every.select(mask)
            keep = keep & ~mask
        train = every.select(keep)
    labelled = _read_labelled(store, where, relation, every)
    return _Edges(where, every, train, parts.get("val"), parts.get("test"), labelled)


def _read_masks(store: Any, where: str, count: int, num_nodes: int | None) -> dict[str, Tensor]:
    masks = {}
    for split, words in _SPLITS.items():
        for key in (f"{prefix}{word}_mask" for word in words for prefix in ("", "edge_")):
            if key not in store:
                continue
            mask = as_tensor(store[key], f"{key!r} of {where}")
            if not key.startswith("edge_") and _masks_nodes(store, mask, count, num_nodes):
                continue
            masks[split] = per_edge(mask, count, f"{key!r} of {where}").bool()
    return masks


def _masks_nodes(store: Any, mask: Tensor, count: int, num_nodes: int | None) -> bool:
    """Returns whether a mask of a `Data` serves node classification, which uses the same keys."""
    if num_nodes is None:
        return False
    fits_nodes = mask.shape[:1] == (num_nodes,)
    if mask.shape == (count,):
        return fits_nodes and "y" in store
    return fits_nodes or num_nodes < 0  # a negative count is yet to be inferred


def _read_labelled(store: Any, where: str, relation: int | None, every: Block) -> Block | None:
    block = _read_block(store, "pos_edge_label", where, relation)
    if block is None:
        block = _read_block(store, "edge_label", where, relation)
        if block is not None and "edge_label" in store:
            what = f"'edge_label' of {where}"
            label = per_edge(as_tensor(store["edge_label"], what), block.index.size(1), what)
            block = block.select(label > 0)
    if block is not None and block.relation is None and isinstance(every.relation, Tensor):
        # The training part of a RandomLinkSplit is labelled with its own leading edges.
        leading = every.select(slice(block.index.size(1)))
        if torch.equal(leading.index.long(), block.index.long()):
            block.relation = leading.relation
    return block
