"""Spline bases, through which a linear weight can bend."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import softplus

# Soft knots: as good as unreached, far down the list, and among the first few answers.
_KNOTS = [math.log(1e-12), math.log(1e-5), math.log(1e-2)]
LOG_PROB_COLUMNS = ("log_prob", "above_1e-5", "above_1e-2")

CONFIDENCE_UNIT = 4.0  # brings confidences to the scale of logits
_CONFIDENCE_KNEE = 50  # the logarithmic form tells apart confidences down to about 1 / 50


def as_columns(columns: Sequence[Tensor]) -> Tensor:
    """``torch.stack(columns, dim=-1)``, stored by column, which is several times faster."""
    return torch.stack(list(columns)).movedim(0, -1)


def log_prob_basis(log_prob: Tensor) -> Tensor:
    """``[..., 3]``: ``softplus(log_prob - knot)`` for each knot.

    The first is shifted back by its knot, and so is the log probability with a soft floor.
    """
    floored, *rest = (softplus(log_prob - knot) for knot in _KNOTS)
    return as_columns([floored + _KNOTS[0], *rest])


def confidence_basis(confidence: Tensor) -> Tensor:
    """``[..., 2]``: a confidence on a linear and on a logarithmic scale. Both run from 0 to 4."""
    confidence = confidence.float()
    linear, log = CONFIDENCE_UNIT * confidence, (_CONFIDENCE_KNEE * confidence).add_(1).log_()
    return torch.view_as_real(torch.complex(linear, log))  # `stack` takes ten times as long
