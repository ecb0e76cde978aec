"""Reductions and orderings over groups of items, which the PyTorch forms are built from."""

import os
import warnings
from functools import cache
from itertools import pairwise, starmap
from types import ModuleType

import torch
from torch import Tensor


@cache
def scatter_library() -> ModuleType | None:
    """torch-scatter, if it is installed and ``TORCH_POLO_SCATTER`` is not ``0``."""
    if os.environ.get("TORCH_POLO_SCATTER") == "0":
        return None
    try:
        import torch_scatter
    except ImportError:
        return None
    except OSError as error:
        warnings.warn(f"torch-scatter does not load and is not used: {error}", stacklevel=2)
        return None
    return torch_scatter


def to_ptr(counts: Tensor) -> Tensor:
    """``[n]`` group sizes to ``[n + 1]`` offsets."""
    return torch.cat([counts.new_zeros(1), counts.cumsum(0)])


def group_ptr(group: Tensor, size: int) -> Tensor:
    """The offsets of ``size`` groups, given each item's group in ascending order."""
    return torch.searchsorted(group.contiguous(), torch.arange(size + 1, device=group.device))


def expand_ranges(start: Tensor, stop: Tensor) -> tuple[Tensor, Tensor]:
    """List the numbers of each range ``[start[i], stop[i])``, as ``(i, number)``."""
    counts = stop - start
    owner = torch.repeat_interleave(counts)
    shift = stop - counts.cumsum(0)
    return owner, torch.arange(len(owner), device=start.device) + shift[owner]


def blocks(cost: Tensor, limit: int) -> list[slice]:
    """Split items into runs that cost less than ``limit``, not counting each run's last item.

    There is always a run, so that results for no items have something to be joined from.
    """
    sizes = ((cost.cumsum(0) - cost) // limit).unique_consecutive(return_counts=True)[1]
    return list(starmap(slice, pairwise(to_ptr(sizes).tolist()))) or [slice(0, 0)]


def segment_sum(values: Tensor, group: Tensor, size: int) -> Tensor:
    """Sum ``values`` by ``group``, which ascends."""
    library = scatter_library()
    if library is not None and values.is_cpu and len(values):
        return library.segment_sum_coo(values, group, dim_size=size)
    return values.new_zeros(size, *values.shape[1:]).index_add(0, group, values)


def segment_logsumexp(values: Tensor, group: Tensor, size: int) -> Tensor:
    """The log-sum-exp of ``values`` by ``group``, which ascends. An empty group gives -inf."""
    peak = values.new_full((size,), -torch.inf).scatter_reduce(0, group, values.detach(), "amax")
    empty = peak == -torch.inf
    total = segment_sum((values - peak.masked_fill(empty, 0)[group]).exp(), group, size)
    return total.masked_fill(empty, 1).log() + peak


def lexsort(*keys: Tensor) -> Tensor:
    """The stable order that sorts by the first key, then the second, and so on."""
    order = keys[-1].argsort(stable=True)
    for key in keys[-2::-1]:
        order = order[key[order].argsort(stable=True)]
    return order


def group_rows(*keys: Tensor) -> tuple[Tensor, Tensor]:
    """Number the distinct combinations of ``keys`` in ascending order.

    Returns:
        Each item's group, and each group's first item.
    """
    order = lexsort(*keys)
    fresh = torch.zeros_like(order, dtype=torch.bool)
    fresh[:1] = True
    for key in keys:
        fresh[1:] |= key[order].diff() != 0
    return torch.empty_like(order).scatter_(0, order, fresh.cumsum(0) - 1), order[fresh]


def rank_in_group(group: Tensor) -> Tensor:
    """Each item's position within its group, given groups in ascending order."""
    group = group.contiguous()
    return torch.arange(len(group), device=group.device) - torch.searchsorted(group, group)


def top_in_group(values: Tensor, group: Tensor, k: int) -> Tensor:
    """The items with each group's ``k`` largest values: by group, best first, ties in order."""
    order = lexsort(group, -values)
    return order[rank_in_group(group[order]) < k]


def find_in_ranges(values: Tensor, start: Tensor, stop: Tensor, wanted: Tensor) -> Tensor:
    """The position of ``wanted[i]`` in the ascending ``values[start[i]:stop[i]]``, or -1."""
    if not len(values) or not wanted.numel():
        return torch.full_like(start, -1)
    low, high, last = start, stop, len(values) - 1
    for _ in range(int((stop - start).max()).bit_length()):
        middle = (low + high) >> 1
        below = (values[middle.clamp(max=last)] < wanted) & (middle < high)
        low, high = torch.where(below, middle + 1, low), torch.where(below, high, middle)
    return torch.where((low < stop) & (values[low.clamp(max=last)] == wanted), low, -1)


def drop_repeats(ids: Tensor) -> Tensor:
    """Replace each id that came earlier in its row by -1."""
    ascending, order = ids.sort(dim=1, stable=True)
    repeat = torch.zeros_like(ids, dtype=torch.bool)
    repeat.scatter_(1, order[:, 1:], ascending[:, 1:] == ascending[:, :-1])
    return ids.masked_fill(repeat, -1)
