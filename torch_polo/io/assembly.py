"""From lists of edges and nodes to a typed, indexed graph."""

import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import groupby
from operator import itemgetter

import numpy as np
import pandas as pd

from torch_polo import limits
from torch_polo.io.column import Column
from torch_polo.io.lists import EdgeList, EdgeType, NodeRecord
from torch_polo.io.network import EdgeSet, Network, NodeSet, pack
from torch_polo.io.vocabulary import Meaning, meaning

DEFAULT_TYPE = "entity"
_Key = tuple[str, str]  # type, id


def assemble(
    edges: EdgeList,
    listed: Sequence[NodeRecord],
    names: Mapping[str, str],
    type_separator: str | None,
) -> Network:
    """Gives every node a type and an index, and groups the edges by type.

    Types, ids and edges are sorted, so the order of the rows makes no difference.

    Args:
        edges: The edges.
        listed: The rows of the node files. Each is a node, with or without edges.
        names: Names by id, for the nodes that there are.
        type_separator: What ends the type in an id.
    """
    head_codes, heads = _distinct_ends(edges.head_type, edges.head)
    tail_codes, tails = _distinct_ends(edges.tail_type, edges.tail)
    records = [*listed, *edges.nodes]
    typed = _typing([*heads, *tails, *((node.type, node.id) for node in records)], type_separator)
    heads, tails = [typed(key) for key in heads], [typed(key) for key in tails]
    keys = sorted({*heads, *tails, *_listed_keys(records, {*heads, *tails}, typed)})
    _check_limit(len(keys), limits.MAX_NODES, "nodes", "MAX_NODES")
    if listed:
        _warn_of_unlisted({*heads, *tails}, listed)

    ids = {kind: [id for _, id in group] for kind, group in groupby(keys, itemgetter(0))}
    _warn_of_lookalikes("relations", [sorted(edges.relation.distinct())])
    _warn_of_lookalikes("node types", [list(ids)])
    _warn_of_lookalikes("node ids", ids.values())
    nodes = _name_nodes(ids, records, names)
    position = {key: index for index, key in enumerate(keys)}
    head = np.array([position[key] for key in heads], np.int32)[head_codes]
    tail = np.array([position[key] for key in tails], np.int32)[tail_codes]
    grouped = _group_edges(head, edges.relation, tail, edges.weight, nodes)
    distinct = sum(group.index.shape[1] for group in grouped.values())
    return Network(nodes, grouped, len(edges) - distinct)


def _distinct_ends(types: Column, ids: Column) -> tuple[np.ndarray, list[_Key]]:
    size = len(ids.values)
    pairs = ids.codes if len(types.values) == 1 else types.codes.astype(np.int64) * size + ids.codes
    codes, distinct = _factorize(pairs, size * len(types.values))
    return codes, [(types.values[pair // size], ids.values[pair % size]) for pair in distinct]


def _factorize(values: np.ndarray, bound: int) -> tuple[np.ndarray, list[int]]:
    """Numbers the distinct values, all below ``bound``; by table where that is small enough."""
    if bound > 4 * len(values):
        codes, distinct = pd.factorize(values)
        return codes, distinct.tolist()
    used = np.zeros(bound, bool)
    used[values] = True
    return (np.cumsum(used, dtype=np.int32) - 1)[values], np.flatnonzero(used).tolist()


def _typing(keys: Sequence[_Key], separator: str | None) -> Callable[[_Key], _Key]:
    """Returns a function that fills in a missing type: from other rows, or else from the id."""
    stated: dict[str, str] = {}
    several = set()
    for kind, id in keys:
        if kind and stated.setdefault(id, kind) != kind:
            several.add(id)
    rest = {id for kind, id in keys if not kind and id not in stated}
    if separator:
        parts = ((id, *id.partition(separator)) for id in rest)
        prefixed = {id: kind for id, kind, _, local in parts if kind and local}
        if 2 * len(prefixed) > len(rest):
            stated.update(prefixed)
            rest -= prefixed.keys()
    if rest and stated:
        warnings.warn(
            f"{len(rest):,} node(s) have no type, such as {min(rest)!r}; they get the type "
            f"{DEFAULT_TYPE!r}; list them with their types in the node file",
            stacklevel=2,
        )

    def typed(key: _Key) -> _Key:
        kind, id = key
        if kind:
            return key
        if id in several:
            kinds = sorted({kind for kind, other in keys if kind and other == id})
            raise ValueError(
                f"the id {id!r} belongs to the node types {kinds}, and an edge does not say which "
                "it means; add head_type and tail_type columns to the edge file"
            )
        return stated.get(id, DEFAULT_TYPE), id

    return typed


def _listed_keys(
    records: Sequence[NodeRecord], linked: set[_Key], typed: Callable[[_Key], _Key]
) -> list[_Key]:
    ids = {id for _, id in linked}
    return [typed((node.type, node.id)) for node in records if node.type or node.id not in ids]


def _warn_of_unlisted(linked: set[_Key], listed: Sequence[NodeRecord]) -> None:
    unlisted = linked - {(node.type, node.id) for node in listed}
    untyped = {node.id for node in listed if not node.type}
    missing = [key for key in unlisted if key[1] not in untyped]
    if missing:
        kind, id = min(missing)
        warnings.warn(
            f"the node file lacks {len(missing):,} node(s) that have edges, such as {id!r} "
            f"(type {kind!r}); they are kept",
            stacklevel=2,
        )


def _warn_of_lookalikes(what: str, groups: Iterable[list[str]]) -> None:
    """Points out likely typing slips. They are not merged: Tp53 and TP53 are two genes."""
    pairs = []
    for words in groups:
        first: dict[str, str] = {}
        for word in words:
            plain = word if word.isascii() else unicodedata.normalize("NFKC", word)
            if (other := first.setdefault(plain.casefold().rstrip("."), word)) is not word:
                pairs.append((other, word))
    if pairs:
        warnings.warn(
            f"{len(pairs):,} pair(s) of {what} differ only in case, width or a final full stop, "
            f"such as {pairs[0][0]!r} and {pairs[0][1]!r}; they stay distinct",
            stacklevel=2,
        )


def _name_nodes(
    ids: Mapping[str, list[str]], records: Sequence[NodeRecord], names: Mapping[str, str]
) -> dict[str, NodeSet]:
    by_type: dict[str, dict[str, str]] = defaultdict(dict)
    clashes = {}
    for id, name, kind in records:
        if name and (first := by_type[kind].setdefault(id, name)) != name:
            clashes[kind, id] = (first, name)
    if clashes:
        (_, id), (first, second) = next(iter(clashes.items()))
        warnings.warn(
            f"{len(clashes):,} node(s) have several names and keep the first, such as {id!r}: "
            f"{first!r}, not {second!r}",
            stacklevel=2,
        )
    nodes = {}
    for kind, members in ids.items():
        own, shared = by_type[kind], by_type[""]
        found = [names.get(id) or own.get(id) or shared.get(id) for id in members]
        filled = [name or id for name, id in zip(found, members)]
        nodes[kind] = NodeSet(members, filled if any(found) else None)
    return nodes


def _group_edges(
    head: np.ndarray,
    relation: Column,
    tail: np.ndarray,
    weight: np.ndarray | None,
    nodes: Mapping[str, NodeSet],
) -> dict[EdgeType, EdgeSet]:
    kinds, sizes = list(nodes), [len(group.ids) for group in nodes.values()]
    start = dict(zip(kinds, np.cumsum([0, *sizes]).tolist()))
    kind_of = np.repeat(np.arange(len(kinds), dtype=np.int32), sizes)
    shape = (len(relation.values), len(kinds), len(kinds))
    combined = np.ravel_multi_index((relation.codes, kind_of[head], kind_of[tail]), shape)
    codes, distinct = _factorize(combined, shape[0] * shape[1] * shape[2])
    del combined
    _check_limit(len(distinct), limits.MAX_RELATIONS, "edge types", "MAX_RELATIONS")

    # NumPy sorts 16-bit keys by radix, in linear time.
    order = np.argsort(codes.astype(np.uint16) if len(distinct) < 2**16 else codes, kind="stable")
    parts: dict[EdgeType, list[tuple[Meaning, np.ndarray]]] = defaultdict(list)
    for code, rows in zip(distinct, np.split(order, np.cumsum(np.bincount(codes))[:-1])):
        name, source, target = np.unravel_index(code, shape)
        known = meaning((kinds[source], relation.values[name], kinds[target]))
        parts[kinds[source], known.name, kinds[target]].append((known, rows))

    edges = {}
    for key in sorted(parts):
        meanings, pieces = zip(*parts[key])
        rows = np.concatenate(pieces)
        pairs = pack(head[rows] - start[key[0]], tail[rows] - start[key[2]])
        index, weights = _distinct_pairs(pairs, None if weight is None else weight[rows])
        aliases = tuple(alias for known in meanings for alias in known.aliases)
        edges[key] = EdgeSet(index, weights, aliases, any(known.symmetric for known in meanings))
    return edges


def _distinct_pairs(
    pairs: np.ndarray, weight: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Sorts packed pairs and merges repeats, which keep their greatest weight."""
    if weight is None:
        pairs.sort()
    else:
        order = np.lexsort((-weight, pairs))
        pairs, weight = pairs[order], weight[order]
    first = np.concatenate([[True], pairs[1:] != pairs[:-1]])
    pairs = pairs[first]
    return np.stack([pairs >> 32, pairs & 0xFFFFFFFF]), None if weight is None else weight[first]


def _check_limit(count: int, limit: int, what: str, name: str) -> None:
    if count > limit:
        raise ValueError(
            f"the graph has {count:,} {what}, above the limit of {limit:,} "
            f"(torch_polo.limits.{name}); are the columns read as you mean them?"
        )
