"""Takes edges out of a sorted graph."""

from torch import Tensor
from torch.nn.functional import pad

from torch_polo.ops import CSR


def select_edges(csr: CSR, keep: Tensor) -> CSR:
    """Returns the entries of `csr.col` that a mask keeps. It must treat both directions alike."""
    segptr = pad(keep.cumsum(0), (1, 0))[csr.segptr]
    alive = segptr.diff() > 0
    rowptr = pad(alive.cumsum(0), (1, 0))[csr.rowptr]
    segptr = pad(segptr[1:][alive], (1, 0))
    weight = None if csr.weight is None else csr.weight[keep]
    return CSR(rowptr, csr.rel[alive], segptr, csr.col[keep], csr.inverse, weight)
