"""Finds the relations that are stored in both directions."""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from torch_polo.graph.raw import Block
from torch_polo.ops.segments import group_rows

_CHUNK = 1 << 20  # edges at a time, which keeps temporaries small
FEWEST_MIRRORED = 10  # edges; fewer may be mirrored by chance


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
    likely = {r for r, s in mirror_candidates(source, target, rel) if r == s and candidates[r]}
    found = [False] * len(candidates)
    for r, rows in rows_by_relation(rel, likely).items():
        heads, tails = source[rows], target[rows]
        found[r] = np.array_equal(pair_keys(heads, tails), pair_keys(tails, heads))
    return found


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
    if int(paired.sum()) < max(FEWEST_MIRRORED, int(proper.sum()) // 2 + 1):
        return torch.zeros_like(one_way)
    return one_way & (2 * rel.bincount(paired.double()) > rel.bincount(proper.double()))[rel]


def mirror_candidates(
    source: np.ndarray, target: np.ndarray, rel: np.ndarray
) -> set[tuple[int, int]]:
    """Returns each `(r, s)` for which `s` holds the reverse of one probed edge of `r`.

    That rules most pairs of relations out without a sort. Self-loops are not probed.
    """
    chunks = [slice(start, start + _CHUNK) for start in range(0, len(rel), _CHUNK)]
    probe = np.full(int(rel.max(initial=0)) + 1, -1)
    for chunk in chunks:
        proper = np.flatnonzero(source[chunk] != target[chunk])
        probe[rel[chunk][proper]] = proper + chunk.start
        if probe.min() >= 0:
            break
    probe = probe[probe >= 0]
    probed: dict[tuple[int, int], list[int]] = {}
    for head, r, tail in zip(*(column[probe].tolist() for column in (source, rel, target))):
        probed.setdefault((tail, head), []).append(r)
    # Sets of nodes by their low 16 bits, which stay in the cache.
    is_head, is_tail = np.zeros((2, 1 << 16), dtype=bool)
    is_head[source[probe].astype(np.uint16)] = is_tail[target[probe].astype(np.uint16)] = True
    wanted = pair_keys(target[probe], source[probe])
    found: set[tuple[int, int]] = set()
    for chunk in chunks:
        near = np.flatnonzero(is_tail.take(source[chunk].astype(np.uint16))) + chunk.start
        near = near[is_head.take(target[near].astype(np.uint16))]
        near = near[np.isin(source[near].astype(np.int64) << 32 | target[near], wanted)]
        for head, s, tail in set(zip(*(column[near].tolist() for column in (source, rel, target)))):
            found.update((r, s) for r in probed[head, tail])
    return found


def rows_by_relation(rel: np.ndarray, wanted: Collection[int]) -> dict[int, np.ndarray]:
    """Returns the ascending positions of each wanted relation's edges, if it has any."""
    if not wanted:
        return {}
    is_wanted = np.zeros(max(int(rel.max(initial=0)), *wanted) + 1, dtype=bool)
    is_wanted[list(wanted)] = True
    rows = np.flatnonzero(is_wanted[rel])
    rows = rows[np.argsort(rel[rows], kind="stable")]
    groups = np.split(rows, np.flatnonzero(np.diff(rel[rows])) + 1)
    return {int(rel[group[0]]): group for group in groups if len(group)}


def pair_keys(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Returns a sorted int64 key for each distinct pair of node ids."""
    keys = first.astype(np.int64)
    keys <<= 32
    keys |= second
    keys.sort()
    return keys[np.append(True, keys[1:] != keys[:-1])] if len(keys) else keys
