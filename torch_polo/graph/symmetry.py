"""Finds the relations that are stored in both directions."""

import numpy as np
import torch
from torch import Tensor

from torch_polo.graph.raw import Block
from torch_polo.ops.segments import group_rows

_CHUNK = 1 << 20  # edges at a time, which keeps temporaries small
_FEWEST_MIRRORED = 10  # edges; fewer may be mirrored by chance


def mirrored(edge_index: Tensor, edge_type: Tensor, candidates: list[bool]) -> list[bool]:
    """Returns which candidate relations hold the reverse of each of their edges.

    A relation that is empty or has only self-loops does not count.

    Args:
        edge_index: `[2, n]` node ids below 2**31.
        edge_type: `[n]` relation ids.
        candidates: Whether to examine each relation.
    """
    if not any(candidates):
        return candidates
    source, target = edge_index.numpy()
    rel = edge_type.numpy()
    alive = np.array(candidates) & _one_edge_mirrored(source, target, rel, len(candidates))
    if alive.any():
        edges = np.flatnonzero(alive[rel])
        edges = edges[np.argsort(rel[edges], kind="stable")]
        for group in np.split(edges, np.flatnonzero(np.diff(rel[edges])) + 1):
            heads, tails = source[group], target[group]
            alive[rel[group[0]]] = np.array_equal(_pairs(heads, tails), _pairs(tails, heads))
    return alive.tolist()


def split_mirrors(edges: Block, labelled: Block) -> Tensor:
    """Marks the edges whose mirrors a link split has probably held out.

    Splitting an undirected graph edge by edge leaves most edges with their mirrors, and makes each
    of the others the mirror of a held-out edge. Nothing is marked unless most are mirrored.

    Args:
        edges: The message-passing edges of one store, within one node type.
        labelled: Its positive supervision edges, which may be disjoint from those.
    """
    (source, target), count = edges.index.long(), edges.index.size(1)
    typed = isinstance(edges.relation, Tensor)
    rel = torch.as_tensor(edges.relation).long() if typed else torch.zeros_like(source)
    extra = labelled.index.long()[:, : 0 if typed else None]
    group, first = group_rows(
        torch.cat([rel, rel, torch.zeros_like(extra[0])]),
        torch.cat([target, source, extra[0]]),
        torch.cat([source, target, extra[1]]),
    )
    mirror, proper = group[:count], source != target
    seen = torch.zeros(len(first), dtype=torch.bool)
    one_way = ~seen.index_fill_(0, group[count : 2 * count], True)[mirror]
    paired = seen.index_fill_(0, group[2 * count :], True)[mirror] & proper
    if int(paired.sum()) < max(_FEWEST_MIRRORED, int(proper.sum()) // 2 + 1):
        return torch.zeros_like(one_way)
    return one_way & (2 * rel.bincount(paired.double()) > rel.bincount(proper.double()))[rel]


def _one_edge_mirrored(
    source: np.ndarray, target: np.ndarray, rel: np.ndarray, count: int
) -> np.ndarray:
    """Tries one edge of each relation, which rules most of them out without a sort."""
    chunks = [slice(start, start + _CHUNK) for start in range(0, len(rel), _CHUNK)]
    probe = np.full(count, -1)
    for chunk in chunks:
        proper = np.flatnonzero(source[chunk] != target[chunk])
        probe[rel[chunk][proper]] = proper + chunk.start
        if probe.min() >= 0:
            break
    found = np.zeros(count, dtype=bool)
    if probe.max() < 0:
        return found
    heads, tails = source[probe], target[probe]
    for chunk in chunks:
        near = np.flatnonzero(source[chunk] == tails[rel[chunk]]) + chunk.start
        found[rel[near[target[near] == heads[rel[near]]]]] = True
    return found & (probe >= 0)


def _pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    keys = first.astype(np.int64)
    keys <<= 32
    keys |= second
    keys.sort()
    return keys[np.append(True, keys[1:] != keys[:-1])]
