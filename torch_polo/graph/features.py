"""Node features, dense or sparse."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_polo.graph.raw import as_tensor

MAX_DENSE_ENTRIES = 2**26  # 256 MB; sparse features with more stay sparse


def as_features(value: Any, count: int, what: str) -> Tensor:
    """Returns finite float32 node features, `[count, channels]`.

    The result is dense, or a coalesced COO tensor if a sparse `value` is too large for that.
    """
    if hasattr(value, "tocoo"):  # SciPy's
        value = value.tocoo()
        index = torch.stack([torch.tensor(value.row), torch.tensor(value.col)]).long()
        value = _sparse(index, torch.tensor(value.data), value.shape)
    x = as_tensor(value, what)
    if x.dim() == 0 or len(x) != count:
        raise ValueError(f"{what} must have a row for each of {count} nodes, not {list(x.shape)}")
    if x.layout != torch.strided and x.dim() == 2 and x.numel() > MAX_DENSE_ENTRIES:
        x = x.to_sparse_coo().float().coalesce()
    if x.is_sparse and x.sparse_dim() == x.dim() == 2 and x.numel() > MAX_DENSE_ENTRIES:
        values = x.values()
    else:
        values = x = x.to_dense().unsqueeze(-1).flatten(1).float()
    if values.numel() and not (values.amin().isfinite() and values.amax().isfinite()):
        place = int((~values.isfinite()).nonzero()[0, 0])
        node = int(x.indices()[0, place]) if x.is_sparse else place
        raise ValueError(f"{what} is NaN or infinite at node {node}; fill it in, or delete 'x'")
    return x


def extend_features(x: Tensor, count: int, given: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """Returns `x` with `count` rows. New rows are zero, but for `given` (indices, rows) pairs."""
    if count == len(x):
        return x
    if x.is_sparse and not given:
        return _sparse(x.indices(), x.values(), (count, x.size(1)))
    extra = torch.zeros(count - len(x), x.size(1), dtype=x.dtype)
    for index, rows in given:
        extra[index - len(x)] = rows.to_dense()
    return torch.cat([x, extra.to_sparse()]).coalesce() if x.is_sparse else torch.cat([x, extra])


def has_features(x: Tensor) -> Tensor:
    """``[nodes]``: whether a row has an entry that is not zero."""
    if not x.is_sparse:
        return x.any(1)
    return x.indices()[0, x.values() != 0].bincount(minlength=len(x)) > 0


def without_rows(x: Tensor, gone: Tensor) -> Tensor:
    """A copy in which the rows of this ``[nodes]`` mask are zero, which means no features."""
    if not gone.any():
        return x
    if not x.is_sparse:
        return x.masked_fill(gone[:, None], 0)
    kept = ~gone[x.indices()[0]]
    return _sparse(x.indices()[:, kept], x.values()[kept], x.shape)


def to_tensors(key: str, x: Tensor) -> dict[str, Tensor]:
    """Returns features as dense tensors, whose names begin with `key`."""
    if not x.is_sparse:
        return {key: x}
    parts = {"indices": x.indices(), "values": x.values(), "size": torch.tensor(x.shape)}
    return {f"{key}.{name}": tensor for name, tensor in parts.items()}


def from_tensors(key: str, tensors: dict[str, Tensor]) -> Tensor | None:
    """Reverses `to_tensors`, after checking the indices. No features give `None`."""
    names = [f"{key}.{name}" for name in ("indices", "values", "size")]
    if not any(name in tensors for name in names):
        return tensors.get(key)
    index, values, size = (tensors[name].cpu() for name in names)
    if (
        (index.dtype, size.dtype, size.shape, values.dim()) != (torch.long, torch.long, (2,), 1)
        or index.shape != (2, len(values))
        or not ((size >= 0) & (size < 2**31)).all()
        or not ((index >= 0) & (index < size[:, None])).all()
    ):
        raise ValueError(f"the indices of the sparse features {key!r} do not fit their size")
    return _sparse(index, values, size.tolist())


def _sparse(index: Tensor, values: Tensor, size: Sequence[int]) -> Tensor:
    return torch.sparse_coo_tensor(index, values, tuple(size), check_invariants=False).coalesce()
