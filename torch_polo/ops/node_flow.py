"""How a pair's score flows through the nodes between its two ends."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect, expect_index
from torch_polo.ops.count_paths import step_weights
from torch_polo.ops.csr import CSR, expect_hidden
from torch_polo.ops.registry import define, unknown_size


class NodeFlow(NamedTuple):
    """The nodes that lie on some path, with the largest flow first."""

    node: Tensor
    """int64 ``[n]``."""
    flow: Tensor
    """float64 ``[n]``."""


def node_flow(
    csr: CSR, source: int, target: int, hidden: Tensor | None, metapaths: Tensor, share: Tensor
) -> NodeFlow:
    """Split each metapath's share over all its paths, and sum it at the nodes on their way.

    The paths and their damped weights are those of :func:`count_paths`. A path gets a part of its
    metapath's share in proportion to its weight, and credits that part to each node that it passes
    between its ends, once for each visit. So a metapath of ``n`` steps hands out ``n - 1`` times
    its share, if it has a path. A path may pass through the target, which is then listed too.

    No path is listed: one pass forward from the source and one back from the target suffice.

    Args:
        csr: The graph.
        source: The node where the paths start.
        target: The node where they end.
        hidden: ``[3]``, an edge to leave out of the paths and degrees, or ``None``. The target
            ``ALL`` stands for every neighbour.
        metapaths: ``[m, hops]`` relations, padded at the end with -1.
        share: ``[m]``, of either sign. A metapath whose share is 0 is passed over.

    Example:
        >>> from torch_polo.ops import build_csr
        >>> edges = torch.tensor([[0, 0, 1, 2], [1, 2, 3, 3]])
        >>> csr = build_csr(edges, torch.tensor([0, 0, 0, 0]), 4, torch.tensor([1, 0]))
        >>> found = node_flow(csr, 0, 3, None, torch.tensor([[0, 0]]), torch.tensor([3.0]))
        >>> found.node.tolist(), found.flow.float().tolist()
        ([1, 2], [1.5, 1.5])
    """
    hidden = None if hidden is None else as_index("hidden", hidden).reshape(1, -1)
    metapaths, share = as_index("metapaths", metapaths), share.detach().double()
    visited, part = _op(csr.tensors(), int(source), int(target), hidden, metapaths, share)
    node, flow = _sum_by_node(visited, part)
    order = flow.argsort(descending=True, stable=True)
    return NodeFlow(node[order], flow[order])


def _sum_by_node(node: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
    distinct, group = node.unique(return_inverse=True)
    return distinct, value.new_zeros(len(distinct)).index_add_(0, group, value)


def _check(
    csr: CSR, source: int, target: int, hidden: Tensor | None, metapaths: Tensor, share: Tensor
) -> None:
    for name, node in ("source", source), ("target", target):
        if not 0 <= node < csr.num_nodes:
            raise ValueError(f"{name} is {node}, outside the range 0 to {csr.num_nodes - 1}")
    expect_hidden(csr, hidden, 1)
    expect_index("metapaths", metapaths, -1, csr.num_relations, None, None)
    if ((metapaths[:, :-1] < 0) & (metapaths[:, 1:] >= 0)).any():
        raise ValueError("metapaths may hold -1 only at the end of a row")
    expect("share", share, torch.float64, len(metapaths))


def _reference(
    csr: CSR, source: int, target: int, hidden: Tensor | None, metapaths: Tensor, share: Tensor
) -> tuple[Tensor, Tensor]:
    unseen = metapaths.new_full((1, 3), -1) if hidden is None else hidden

    def step(counts: Tensor, relation: int) -> Tensor:
        """``[num_nodes]`` damped counts, one step on."""
        node = counts.nonzero()[:, 0]
        owner, to, weight = step_weights(
            csr, node, torch.full_like(node, relation), unseen.expand(len(node), 3)
        )
        return torch.zeros_like(counts).index_add_(0, to, counts[node[owner]] * weight)

    nodes = torch.arange(csr.num_nodes, device=share.device)
    found = [(nodes[:0], share[:0])]
    for row, amount in zip(metapaths[share != 0].tolist(), share[share != 0]):
        body = [relation for relation in row if relation >= 0]
        forward = [(nodes == source).double()]
        for relation in body[:-1]:
            forward.append(step(forward[-1], relation) * (nodes != source))
        backward = (nodes == target).double()
        for hop in range(len(body) - 1, 0, -1):
            backward = step(backward, int(csr.inverse[body[hop]])) * (forward[hop] > 0)
            through = forward[hop] * backward  # its sum is the damped count, at every hop
            found.append((nodes[through > 0], amount * through[through > 0] / through.sum()))
    node, flow = map(torch.cat, zip(*found))
    return node, flow


def _fake(csr: CSR, *_: object) -> tuple[Tensor, Tensor]:
    size = unknown_size()
    return csr.rowptr.new_empty(size), csr.rowptr.new_empty(size, dtype=torch.float64)


_op = define(
    "node_flow(Tensor[] csr, int source, int target, Tensor? hidden, Tensor metapaths, "
    "Tensor share) -> (Tensor, Tensor)",
    check=_check,
    reference=_reference,
    fake=_fake,
)
