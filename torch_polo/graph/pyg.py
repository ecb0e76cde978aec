"""Reads nodes, edges and splits from PyG's `Data` and `HeteroData`."""

import warnings
from collections import Counter
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data, HeteroData

from torch_polo.graph.foreign import as_pyg, is_graph
from torch_polo.graph.name_lists import set_nodes
from torch_polo.graph.raw import (
    Block,
    Nodes,
    RawGraph,
    as_texts,
    concatenate,
    inverse_shift,
    twin_of,
)
from torch_polo.graph.schema import EdgeType, is_edge_type
from torch_polo.graph.stores import EdgeStore, among, read_edges, read_nodes
from torch_polo.graph.symmetry import split_mirrors
from torch_polo.limits import MAX_NODES, MAX_RELATIONS

NODE_TYPE = "node"  # of a Data


def read_walkable(data: Any, supervision: bool = False, unsplit: bool = False) -> RawGraph:
    """Returns the graph without the validation and test edges that it carries.

    Args:
        data: A graph object.
        supervision: Take it for the training part of a link split, whose positive supervision
            edges belong to the graph even where `edge_index` lacks them.
        unsplit: Refuse an object that carries a split.
    """
    raw, stores = _read(as_pyg(data))
    for store in stores:
        if unsplit and (store.train is not store.every or len(store.blocks()) > 1):
            raise ValueError(
                f"{store.where} already carries a split; use that one, or split its training "
                "edges by passing torch_polo.graph.Graph.from_data(data)"
            )
    blocks = [store.train for store in stores]
    for place, store in enumerate(stores):
        if supervision and store.labelled is not None:
            blocks[place] = _with_supervision(raw, store, store.labelled)
        if (leaks := _leaks(raw, replace(store, train=blocks[place]))) is not None:
            blocks[place] = blocks[place].select(~leaks)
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
            for mine, block in ((forward, blocks[twin]), (twin, blocks[forward])):
                blocks[mine] = Block(block.index.flip(0), mine, block.weight)
    held = [part for store in stores for part in (store.val, store.test) if part is not None]
    split = {place for place in position.values() if stores[place].labelled is not None}
    return replace(raw, blocks=blocks, held=held, split=split)


def _with_supervision(raw: RawGraph, store: EdgeStore, labelled: Block) -> Block:
    """Adds the edges that `disjoint_train_ratio` keeps out of `edge_index`."""
    _warn_of_doubtful_labels(store)
    train, extra = store.train, labelled.select(~among(labelled, store.every))
    if not (count := extra.index.size(1)):
        return train
    if isinstance(train.relation, Tensor) and not isinstance(extra.relation, Tensor):
        if len(raw.edge_types) > 1:
            warnings.warn(
                f"{count:,} labelled edges of {store.where} are not in 'edge_index' and are left "
                "out, since their relations are unknown; set 'edge_label_type'",
                stacklevel=5,
            )
            return train
        extra.relation = train.relation.new_zeros(count)
    parts = [train, extra]
    # With is_undirected=True, only one direction of each pair is labelled.
    if len({*raw.ends(train)}) == 1 and train.index.numel() and among(train.flip(), train).all():
        parts.append(extra.flip())
    return concatenate(parts)


def _warn_of_doubtful_labels(store: EdgeStore) -> None:
    if store.doubtful:
        warnings.warn(
            f"{store.doubtful:,} edges of {store.where} have an 'edge_label' of 0 or less, and are "
            "left out as negatives; if the labels are classes or ratings, delete 'edge_label' to "
            "use every edge",
            stacklevel=6,
        )


def read_queries(data: Any) -> RawGraph:
    """Returns the edges that an object stands for when it is given as a set of edges."""
    raw, stores = _read(as_pyg(data))
    blocks = []
    for store in stores:
        if store.asked is not None:
            blocks.append(store.asked)
        elif (block := store.labelled) is not None:
            _warn_of_doubtful_labels(store)
            # The training part of a split is labelled with its own edges, leaks included.
            is_training = torch.equal(block.index.long(), store.train.index.long())
            leaks = _leaks(raw, store) if is_training else None
            blocks.append(block if leaks is None else block.select(~leaks))
    if not blocks:
        # `data.edge_subgraph(data.val_mask)` keeps its masks but has no training edge left.
        training = any(s.train.index.numel() for s in stores if s.train is not s.every)
        blocks = [store.train if training else store.every for store in stores]
    return replace(raw, blocks=blocks)


def _leaks(raw: RawGraph, store: EdgeStore) -> Tensor | None:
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
    val, test = [store.val for store in stores], [store.test for store in stores]
    if not raw.named and (shift := inverse_shift(stores[0].train)):
        # DGL's masks also cover the reversed copy of each edge.
        val, test = ([part and part.below(shift) for part in parts] for parts in (val, test))
    return edges_to_pyg(raw, val), edges_to_pyg(raw, test)


def edges_to_pyg(raw: RawGraph, parts: list[Block | None]) -> Data | HeteroData | None:
    """Returns some edges with the nodes of `raw`, or `None` if there are none."""
    blocks = [block for block in parts if block is not None and block.index.numel()]
    if not blocks:
        return None
    data = Data() if raw.homogeneous else HeteroData()
    for kind, nodes in raw.nodes.items():
        set_nodes(data if raw.homogeneous else data[kind], nodes.count, nodes.ids, nodes.names)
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


def _read(data: Data | HeteroData) -> tuple[RawGraph, list[EdgeStore]]:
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


def _read_hetero(data: HeteroData) -> tuple[RawGraph, list[EdgeStore]]:
    nodes = {kind: read_nodes(store, f"node type {kind!r}") for kind, store in data.node_items()}
    raw, stores = RawGraph(nodes, [], []), []
    for key, store in data.edge_items():
        for kind in key[::2]:
            nodes.setdefault(kind, Nodes(~0))
        stores.append(read_edges(store, f"edge type {key!r}", len(raw.edge_types), None))
        raw.edge_types.append(key)
        if store.get("symmetric"):
            raw.symmetric.append(key)
        alias = store.get("alias", ())
        raw.aliases[key] = (alias,) if isinstance(alias, str) else tuple(alias)
    return raw, stores


def _read_data(data: Data) -> tuple[RawGraph, list[EdgeStore]]:
    store = data.stores[0]
    if not any(key.endswith("_index") or key in ("adj", "adj_t") for key in store):
        raise ValueError("the Data has no 'edge_index'")
    nodes = read_nodes(store, "the Data")
    edges = read_edges(store, "the Data", None, nodes.count)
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
