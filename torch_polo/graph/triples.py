"""Turns the forms in which users give edges into triples of a graph's ids."""

import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_polo.graph.catalog import Catalog
from torch_polo.graph.foreign import is_graph
from torch_polo.graph.names import AMBIGUOUS, MISSING
from torch_polo.graph.pyg import read_queries
from torch_polo.graph.raw import Block, Nodes, RawGraph, as_edge_index, as_integers, twin_of
from torch_polo.graph.schema import is_edge_type, listing

_COLUMNS = (
    ("head", "source", "subject", "src", "head_label", "h"),
    ("relation", "predicate", "metaedge", "edge_type", "rel", "relation_label", "r"),
    ("tail", "target", "object", "dst", "tail_label", "t"),
)
_FORMS = "a Data or HeteroData, a [2, n] tensor, a data frame or (head, relation, tail) rows"


class Triples(NamedTuple):
    """Edges as three int64 `[n]` tensors of global node ids and relation ids.

    An entry is -1 where the graph lacks the node or the relation.

    Example:
        >>> Triples(torch.tensor([0]), torch.tensor([2]), torch.tensor([1])).rel
        tensor([2])
    """

    head: Tensor
    rel: Tensor
    tail: Tensor


def as_triples(graph: Catalog, edges: Any, targets: Sequence[int]) -> Triples:
    """Converts `edges` as `Graph.triples` describes."""
    if isinstance(edges, Triples):
        return _checked(graph, edges)
    return Triples(
        *map(torch.from_numpy, _forward(graph, _convert(graph, edges, targets), targets))
    )


def _forward(graph: Catalog, edges: np.ndarray, targets: Sequence[int]) -> np.ndarray:
    """Turns round the edges of inverses and of targets' mirrors, and drops mirrored repeats."""
    schema, (head, rel, tail) = graph.schema, edges
    count, inverse = schema.num_relations, schema.inverse.numpy()
    edges = np.where(rel >= count, np.stack([tail, rel - count, head]), edges)
    if not schema.mirrors:
        return edges
    # Of two mirrored relations, the lesser is the one that is no target, or else the second.
    lesser = [r if s in targets and r not in targets else s for r, s in schema.mirrors]
    rows = np.flatnonzero(np.isin(edges[1], lesser))
    turned = np.stack([edges[2, rows], inverse[edges[1, rows]], edges[0, rows]])
    others = pd.MultiIndex.from_arrays(edges[:, np.isin(edges[1], inverse[lesser])])
    repeated = pd.MultiIndex.from_arrays(turned).isin(others)
    turn = np.isin(turned[1], targets) & ~np.isin(edges[1, rows], targets)
    edges[:, rows[turn]] = turned[:, turn]
    return np.delete(edges, rows[repeated], axis=1)


# The functions below return int64 [3, n] arrays whose relation ids lie in [-1, 2R).


def _convert(graph: Catalog, edges: Any, targets: Sequence[int]) -> np.ndarray:
    if isinstance(edges, pd.DataFrame):
        return _from_frame(graph, edges, targets)
    if is_graph(edges):
        return _from_graph(graph, read_queries(edges), targets)
    if isinstance(edges, Tensor) or (isinstance(edges, np.ndarray) and edges.dtype.kind in "iufb"):
        head, tail = as_edge_index(edges, "a tensor of edges").numpy()
        rel = _sole_target(graph, targets, "a [2, n] tensor")
        return _from_indices(graph, head, np.full(len(head), rel), tail)
    if isinstance(edges, str | bytes | PathLike | dict) or not isinstance(edges, Iterable):
        hint = "; torch_polo.read_graph reads a file" if isinstance(edges, str | PathLike) else ""
        raise TypeError(f"edges must be {_FORMS}, not {type(edges).__name__}{hint}")
    rows = edges.tolist() if isinstance(edges, np.ndarray) else list(edges)
    if len(rows) == 3 and all(isinstance(row, Tensor) and row.dim() == 1 for row in rows):
        head, types, tail = (as_integers(row, "a tensor of edges").numpy() for row in rows)
        if not len(head) == len(types) == len(tail):
            raise ValueError("the head, relation and tail tensors differ in length")
        unique, position = np.unique(types, return_inverse=True)
        ids = np.array([next(iter(_meanings(graph, r)), -1) for r in unique], dtype=np.int64)
        return _from_indices(graph, head, ids[position], tail)
    return _from_rows(graph, [rows] if is_edge_type(rows) else rows, targets)


def _checked(graph: Catalog, triples: Triples) -> Triples:
    limits = (graph.num_nodes, graph.schema.num_relations, graph.num_nodes)
    for name, column, limit in zip(Triples._fields, triples, limits):
        if column.dim() != 1 or column.shape != triples.head.shape or column.is_floating_point():
            raise ValueError("Triples must hold three integer vectors of one length")
        if ((column < -1) | (column >= limit)).any():
            raise ValueError(f"Triples.{name} has an id outside -1 to {limit - 1}")
    return Triples(*(column.long() for column in triples))


def _sole_target(graph: Catalog, targets: Sequence[int], form: str) -> int:
    if len(targets) == 1:
        return int(targets[0])
    if graph.schema.num_relations == 1:
        return 0
    raise ValueError(
        f"{form} does not say which relation its edges have, so it needs a model with one target; "
        "give (head, relation, tail) rows, or a Data with 'edge_type' (beside 'edge_index') or "
        "'edge_label_type' (beside 'edge_label_index')"
    )


def _from_indices(graph: Catalog, head: Any, rel: np.ndarray, tail: Any) -> np.ndarray:
    schema, ptr = graph.schema, graph.type_ptr.cpu().numpy()
    out = np.stack([head, rel, tail]).astype(np.int64)
    for row, end_type in ((0, schema.source_type), (2, schema.target_type)):
        kind = np.array([*map(end_type, range(2 * schema.num_relations)), 0])[rel]
        placed = (out[row] >= 0) & (out[row] < np.diff(ptr)[kind])
        placed &= (rel >= 0) | (len(schema.node_types) == 1)
        out[row] = np.where(placed, out[row] + ptr[kind], -1)
    return out


def _from_graph(graph: Catalog, raw: RawGraph, targets: Sequence[int]) -> np.ndarray:
    kinds, ids = raw.type_map(graph.schema), np.array(raw.relation_map(graph.schema), np.int64)
    present = np.zeros(len(ids), dtype=bool)
    for block in raw.blocks:
        if block.relation is not None and block.index.numel():
            present[np.asarray(block.relation)] = True
    keys = {key for key, used in zip(raw.edge_types, present) if used}
    repeated = np.array([twin_of(key, keys) is not None for key in raw.edge_types], dtype=bool)
    parts = [np.empty((3, 0), dtype=np.int64)]
    for block in raw.blocks:
        if block.relation is not None and repeated.any():
            block = block.select(torch.from_numpy(~repeated[_relations(block)]))
        if block.index.numel():
            parts.append(_from_block(graph, raw, block, kinds, ids, targets))
    return np.concatenate(parts, axis=1)


def _relations(block: Block) -> np.ndarray:
    return np.broadcast_to(np.asarray(block.relation), block.index.size(1))


def _from_block(
    graph: Catalog,
    raw: RawGraph,
    block: Block,
    kinds: dict[str, str],
    ids: np.ndarray,
    targets: Sequence[int],
) -> np.ndarray:
    schema, index = graph.schema, block.index.numpy()
    # An object with one node type, such as an edge list without types, against a typed graph.
    untyped = len(raw.nodes) == 1 and not kinds
    if block.relation is None:
        rel = np.full(index.shape[1], _sole_target(graph, targets, "this Data"))
        if len(raw.edge_types) > 1:
            warnings.warn(
                f"the labelled edges have no 'edge_label_type', so all are taken to be "
                f"{schema.name(int(rel[0]))!r}; RandomLinkSplit on a Data mixes the relations",
                stacklevel=2,
            )
    else:
        rel = ids[_relations(block)]
    if untyped:
        nodes = next(iter(raw.nodes.values()))
        words = nodes.ids or nodes.names
        head, tail = np.array(words, dtype=object)[index] if words else index.astype(object)
        if raw.named and block.relation is not None:
            specs = np.array([key[1] for key in raw.edge_types], dtype=object)[_relations(block)]
        else:
            names = [*map(schema.name, range(2 * schema.num_relations)), None]
            specs = np.array(names, dtype=object)[rel]
        return _from_columns(graph, head, specs, tail, targets)
    ends = [
        _match_nodes(graph, raw.nodes[kind], schema.node_type(kinds[kind]), row)
        if kind in kinds
        else np.full(len(row), -1)
        for kind, row in zip(raw.ends(block), index)
    ]
    return np.stack([ends[0], rel, ends[1]])


def _match_nodes(graph: Catalog, nodes: Nodes, kind: int, index: np.ndarray) -> np.ndarray:
    """Maps another object's node indices to global ids: by id if both have ids, else by index."""
    own = graph.names[kind]
    words, column = (nodes.names, own.names) if nodes.ids is None else (nodes.ids, own.ids)
    comparable = bool(own.columns) or (nodes.ids is not None and nodes.numbered)
    if words is None or not comparable or (column is not None and words == column.tolist()):
        local = np.where(index < own.count, index, MISSING).astype(np.int64)
    else:
        used, position = np.unique(index, return_inverse=True)
        words = list(map(words.__getitem__, used.tolist()))
        found = own.lookup(words, caseless=False)
        if (found == AMBIGUOUS).any():
            raise own.ambiguous(words[int(found.argmin())])
        local = found[position]
    return np.where(local >= 0, local + int(graph.type_ptr[kind]), -1)


def _from_frame(graph: Catalog, frame: pd.DataFrame, targets: Sequence[int]) -> np.ndarray:
    labels = [str(label).strip().casefold() for label in frame.columns]
    head, rel, tail = (
        next((labels.index(word) for word in words if word in labels), None) for words in _COLUMNS
    )
    if head is None or tail is None:
        if len(labels) not in (2, 3):
            raise ValueError(
                f"cannot tell the edges among the columns {listing(list(frame.columns))}; "
                "name them 'head', 'relation' and 'tail'"
            )
        rel = None if len(labels) == 2 else 1 if rel is None else rel
        head, tail = (i for i in range(len(labels)) if i != rel)
    elif rel is None and len(labels) == 3 and {head, tail} == {0, 2}:
        rel = 1
    for end in (head, tail):
        if len(frame) and frame.dtypes.iloc[end].kind in "iuf" and graph.has_names:
            raise ValueError(
                f"column {frame.columns[end]!r} holds numbers, which could be ids or indices; "
                "read ids as text (dtype=str), or give indices as tensors"
            )
    heads, tails = (frame.iloc[:, end].to_numpy(dtype=object) for end in (head, tail))
    if rel is None:
        name = graph.schema.name(_sole_target(graph, targets, "a frame with no relation column"))
        return _from_columns(graph, heads, np.full(len(frame), name, dtype=object), tails, targets)
    return _from_columns(graph, heads, frame.iloc[:, rel].to_numpy(dtype=object), tails, targets)


def _from_rows(graph: Catalog, rows: list[Any], targets: Sequence[int]) -> np.ndarray:
    if not rows:
        return np.empty((3, 0), dtype=np.int64)
    if not all(issubclass(kind, tuple | list) for kind in set(map(type, rows))):
        row = next(row for row in rows if not isinstance(row, tuple | list))
        raise TypeError(f"edges must be {_FORMS}, not a list that holds a {type(row).__name__}")
    if set(map(len, rows)) not in ({2}, {3}):
        width = len(rows[0]) if len(rows[0]) in (2, 3) else 3
        number = next(i for i, row in enumerate(rows) if len(row) != width)
        raise ValueError(
            f"edge {number} has {len(rows[number])} fields; give (head, relation, tail) in each row"
        )
    columns = [np.fromiter(column, dtype=object, count=len(rows)) for column in zip(*rows)]
    if len(columns) == 2:
        name = graph.schema.name(_sole_target(graph, targets, "a list of pairs"))
        columns.insert(1, np.full(len(rows), name, dtype=object))
    elif list in set(map(type, columns[1])):  # edge types that went through JSON
        specs = (tuple(spec) if isinstance(spec, list) else spec for spec in columns[1])
        columns[1] = np.fromiter(specs, dtype=object, count=len(rows))
    return _from_columns(graph, columns[0], columns[1], columns[2], targets)


def _meanings(graph: Catalog, spec: Any) -> list[int]:
    if isinstance(spec, str) or is_edge_type(spec):
        return graph.schema.matches(spec)
    try:
        return [graph.schema.relation(spec)]
    except ValueError:
        return []


def _from_columns(
    graph: Catalog, head: np.ndarray, specs: np.ndarray, tail: np.ndarray, targets: Sequence[int]
) -> np.ndarray:
    out = np.full((3, len(head)), -1, dtype=np.int64)
    if not len(head):
        return out
    schema, finder = graph.schema, _Finder(graph)
    codes, unique = pd.factorize(specs)
    order = np.argsort(codes, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        spec = unique[codes[rows[0]]] if codes[rows[0]] >= 0 else None
        meanings = [] if spec is None else _meanings(graph, spec)
        if not meanings:
            out[0, rows], out[2, rows] = finder.anywhere(head[rows]), finder.anywhere(tail[rows])
            continue
        meanings.sort(key=lambda rel: rel not in targets)
        heads = np.stack([finder.find(head[rows], schema.source_type(r)) for r in meanings])
        tails = np.stack([finder.find(tail[rows], schema.target_type(r)) for r in meanings])
        fit = (heads != MISSING).astype(int) + (tails != MISSING)
        if len(clash := np.flatnonzero((fit == 2).sum(0) > 1)):
            row, fits = rows[clash[0]], fit[:, clash[0]] == 2
            names = [schema.name(rel) for rel, good in zip(meanings, fits) if good]
            raise ValueError(
                f"relation {spec!r} is ambiguous in edge {row}, from {head[row]!r} to "
                f"{tail[row]!r}; give its edge type or one of {listing(names)}"
            )
        best = fit.argmax(0), np.arange(len(rows))
        out[:, rows] = heads[best], np.array(meanings)[best[0]], tails[best]
    for end, words, end_type in ((0, head, schema.source_type), (2, tail, schema.target_type)):
        for row in np.flatnonzero(out[end] == AMBIGUOUS)[:1]:
            raise graph.names[end_type(int(out[1, row]))].ambiguous(words[row])
    if finder.caseless:
        warnings.warn(
            "these names match a node only when an id's prefix, typography or case is ignored: "
            + listing(list(finder.caseless)),
            stacklevel=2,
        )
    return out


class _Finder:
    """Looks up columns that mix names and local indices."""

    def __init__(self, graph: Catalog) -> None:
        self.graph = graph
        self.caseless: dict[str, None] = {}

    def find(self, words: np.ndarray, kind: int) -> np.ndarray:
        names = self.graph.names[kind]
        text = _text_mask(words)
        local = np.full(len(words), MISSING, dtype=np.int64)
        index = as_integers(words[~text].astype(np.int64), "a list of edges").numpy()
        local[~text] = np.where(index < names.count, index, MISSING)
        local[text] = names.lookup(words[text].tolist(), caseless=False)
        if len(rest := np.flatnonzero(text & (local == MISSING))):
            local[rest] = names.lookup(words[rest].tolist())
            self.caseless.update(dict.fromkeys(words[rest[local[rest] >= 0]]))
        return np.where(local >= 0, local + int(self.graph.type_ptr[kind]), local)

    def anywhere(self, words: np.ndarray) -> np.ndarray:
        """Returns the nodes that the words identify among all types, or -1."""
        found = np.stack([self.find(words, kind) for kind in range(len(self.graph.names))])
        return np.where((found != MISSING).sum(0) == 1, found.max(0), -1)


def _text_mask(words: np.ndarray) -> np.ndarray:
    kinds = set(map(type, words))
    for kind in kinds:
        if kind is bool or not issubclass(kind, str | Integral):
            word = next(word for word in words if type(word) is kind)
            missing = word is None or (isinstance(word, float) and word != word)
            hint = "; pandas keeps ids such as 'NA' with keep_default_na=False" if missing else ""
            raise TypeError(f"a node in a list of edges is a name or an index, not {word!r}{hint}")
    if kinds <= {str}:
        return np.ones(len(words), dtype=bool)
    return np.array([isinstance(word, str) for word in words], dtype=bool)
