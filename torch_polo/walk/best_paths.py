"""Lists the heaviest paths of one metapath between two nodes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_polo.ops import CSR, neighbours
from torch_polo.ops.count_paths import step_weights
from torch_polo.ops.lookup import degrees
from torch_polo.ops.segments import expand_ranges, top_in_group


def best_paths(
    csr: CSR, source: int, target: int, metapath: Sequence[int], k: int, hidden: Tensor
) -> tuple[Tensor, Tensor]:
    """Find the paths that add the most to the damped count. Those that repeat a node come last.

    Args:
        csr: The graph.
        source: Where the paths start.
        target: Where they end.
        metapath: Their relations.
        k: How many to find.
        hidden: ``[3]``, an edge of the graph to avoid, or -1.

    Returns:
        ``[k, len(metapath) + 1]`` nodes, and each path's weight.
    """
    paths = hidden.new_tensor([[source]])
    weight = torch.ones(1, dtype=torch.float64, device=hidden.device)
    repeats = torch.zeros_like(weight)
    for relation, allowed in zip(metapath, _corridor(csr, source, target, metapath)):
        node, counts = paths[:, -1].unique_consecutive(return_counts=True)
        owner, to, step = step_weights(
            csr, node, torch.full_like(node, relation), hidden.expand(len(node), 3), allowed
        )
        stop = counts.cumsum(0)[owner]
        edge, parent = expand_ranges(stop - counts[owner], stop)
        repeats = repeats[parent] + (paths[parent] == to[edge, None]).any(1)
        if paths.size(1) < len(metapath):
            repeats += to[edge] == target
        weight = weight[parent] * step[edge]
        kept = top_in_group(weight.clamp(min=1e-300).log() - 1e4 * repeats, to[edge], k)
        paths = torch.cat([paths[parent[kept]], to[edge[kept], None]], dim=1)
        weight, repeats = weight[kept], repeats[kept]
    return paths, weight


def _corridor(csr: CSR, source: int, target: int, metapath: Sequence[int]) -> list[Tensor]:
    """The nodes that each step can lead to on a path, found from whichever end is cheaper."""
    backward = csr.inverse[list(metapath)].tolist()

    def spread(node: Tensor, relation: int) -> Tensor:
        return neighbours(csr, node, torch.full_like(node, relation))[1].unique()

    def cost(node: Tensor, relation: int) -> int:
        return int(degrees(csr, node, torch.full_like(node, relation)).sum())

    levels = {0: csr.inverse.new_tensor([source]), len(metapath): csr.inverse.new_tensor([target])}
    left, right = 0, len(metapath)
    while right - left > 1:
        if cost(levels[left], metapath[left]) <= cost(levels[right], backward[right - 1]):
            levels[left + 1] = spread(levels[left], metapath[left])
            left += 1
        else:
            levels[right - 1] = spread(levels[right], backward[right - 1])
            right -= 1
    for i in range(left, 0, -1):
        levels[i] = levels[i][torch.isin(levels[i], spread(levels[i + 1], backward[i]))]
    inner = [levels[i][levels[i] != source] for i in range(1, len(metapath))]
    return [*inner, levels[len(metapath)]]
