"""Random graphs with the degrees of a given one."""

import operator
from array import array

import torch
from torch import Tensor

from torch_polo.ops.build_csr import build_csr
from torch_polo.ops.csr import CSR
from torch_polo.ops.random import mix, uniform
from torch_polo.ops.registry import define


def swap_edges(csr: CSR, seed: int, *, sweeps: int = 5) -> CSR:
    """Rewire a graph at random, keeping every node's degree in every relation.

    This is XSwap (Hanhijärvi et al. 2009): two edges ``(a, b)`` and ``(c, d)`` of one relation
    become ``(a, d)`` and ``(c, b)``, unless that would make a loop or a duplicate. Loops stay where
    they are, a symmetric relation stays symmetric, and each relation keeps its set of weights.

    Args:
        csr: The graph.
        seed: One seed gives one graph, on any back end and any number of threads.
        sweeps: How often each edge is offered a random partner. It is drawn as a partner about as
            often again.

    Returns:
        A graph that shares all tensors with ``csr`` but ``col`` and ``weight``.

    Example:
        >>> edges = torch.tensor([[0, 1, 2], [3, 4, 5]])
        >>> csr = build_csr(edges, torch.tensor([0, 0, 0]), 6, torch.tensor([1, 0]))
        >>> sorted(swap_edges(csr, seed=0).col[:3].tolist())
        [3, 4, 5]
    """
    seed = (operator.index(seed) + 2**63) % 2**64 - 2**63
    # As in build_csr, inference tensors would be of no use for training.
    with torch.inference_mode(False):
        col, weight = _op(csr.tensors(), seed, sweeps)
    return csr._replace(col=col, weight=None if csr.weight is None else weight)


def _check(csr: CSR, seed: int, sweeps: int) -> None:
    if sweeps < 0:
        raise ValueError(f"sweeps must be 0 or more, not {sweeps}")


def _reference(csr: CSR, seed: int, sweeps: int) -> tuple[Tensor, Tensor]:
    segment = torch.repeat_interleave(csr.segptr.diff())
    head, relation = torch.repeat_interleave(csr.rowptr.diff())[segment], csr.rel.long()[segment]
    tail, inverse = csr.col.long(), csr.inverse[relation]
    once = (relation < inverse) | ((relation == inverse) & (head <= tail))
    edges, relation = torch.stack([head, tail])[:, once], relation[once]
    for r in relation.unique():
        own = (relation == r) & (edges[0] != edges[1])
        symmetric = bool(csr.inverse[r] == r)
        edges[:, own] = _run_chain(edges[:, own], symmetric, mix(seed, r), sweeps)
    weight = None if csr.weight is None else csr.weight[once]
    swapped = build_csr(edges, relation, csr.num_nodes, csr.inverse, weight)
    if not all(map(torch.equal, swapped[:3], csr[:3])):
        raise ValueError("csr lacks an edge's inverse; use build_csr")
    return swapped.col, csr.col.new_empty(0).float() if swapped.weight is None else swapped.weight


def _run_chain(edges: Tensor, symmetric: bool, seed: Tensor, sweeps: int) -> Tensor:
    """Swap ``[2, n]`` edges. Each attempt depends on those before it, so they run one by one."""
    size, directed = int(edges.max()) + 1 if edges.numel() else 0, not symmetric
    # An edge's key is `a * size + b`, with the lesser end first if it is symmetric. Arrays of
    # numbers take fewer cache misses than lists of objects.
    head, tail, keys = (array("q", row.tolist()) for row in (*edges, edges[0] * size + edges[1]))
    taken = set(keys)
    for sweep in range(sweeps):
        bits = mix(mix(seed, seed.new_tensor(sweep)), torch.arange(len(head), device=seed.device))
        partners, turned = (uniform(bits) * len(head)).long(), bits & int(symmetric)
        for i, j, turn in zip(range(len(head)), partners.tolist(), turned.tolist()):
            a, b = head[i], tail[i]
            c, d = (tail[j], head[j]) if turn else (head[j], tail[j])
            ad = a * size + d if directed or a < d else d * size + a
            cb = c * size + b if directed or c < b else b * size + c
            if a != d and c != b and ad not in taken and cb not in taken:
                taken.remove(keys[i])
                taken.remove(keys[j])
                taken.add(ad)
                taken.add(cb)
                tail[i], keys[i] = d, ad
                head[j], tail[j], keys[j] = c, b, cb
    return edges.new_tensor([head.tolist(), tail.tolist()])


def _fake(csr: CSR, *_: int) -> tuple[Tensor, Tensor]:
    weights = 0 if csr.weight is None else csr.col.size(0)
    return torch.empty_like(csr.col), csr.col.new_empty(weights, dtype=torch.float32)


_op = define(
    "swap_edges(Tensor[] csr, int seed, int sweeps) -> (Tensor, Tensor)",
    check=_check,
    reference=_reference,
    fake=_fake,
)
