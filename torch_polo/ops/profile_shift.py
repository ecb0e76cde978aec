"""How hiding an edge moves the vectors that are read from nodes' degrees.

Such a vector starts with ``log(1 + degree)``. Then come the same for each relation, times a
``[relations, columns]`` projection, and then entries that do not depend on edges. Without the
shift, a training answer would stand out by the very edge that is asked for.
"""

import torch
from torch import Tensor

from torch_polo.ops.csr import CSR
from torch_polo.ops.describe_candidates import describe_candidates


def profile_shift(csr: CSR, node: Tensor, hidden: Tensor, projection: Tensor, width: int) -> Tensor:
    """``[n, m, width]``: how each of ``n`` hidden triples moves the vectors of ``m`` nodes."""
    relation, count = hidden[:, 1].clamp(min=0), len(hidden)
    inverse = csr.inverse[relation]
    # One call gives both relations' degrees, with the hidden edges and without.
    asked, own = torch.cat([inverse, relation]).repeat(2), node.repeat(4, 1)
    hides = torch.cat([hidden, hidden, torch.full_like(hidden, -1).repeat(2, 1)])
    found = describe_candidates(csr, hidden[:, 0].clamp(min=0).repeat(4), asked, own, hides)
    change, total = (
        torch.sub(*degree.log1p().view(2, 2, count, node.size(1))) for degree in found[:2]
    )
    change[1] *= (inverse != relation)[:, None]
    shift = projection.new_zeros(*node.shape, width)
    shift[..., 0] = total[0]
    for step, own in zip((relation, inverse), change):
        shift[..., 1 : 1 + projection.size(1)] += own[..., None] * projection[step, None]
    return shift


def end_shifts(csr: CSR, hidden: Tensor, projection: Tensor, width: int) -> Tensor | None:
    """``[n, 2, width]``: the same for each triple's source and target, if any edge is hidden."""
    source, _, target = hidden.unbind(1)
    if not (source >= 0).any():
        return None
    ends = torch.stack([source, target.clamp(min=-1).where(target != source, -1)], dim=1)
    return profile_shift(csr, ends, hidden, projection, width)
