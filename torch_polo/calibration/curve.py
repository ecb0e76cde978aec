"""The small monotone model from a pair's two ends to its log odds."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torch_polo.calibration.ends import End
from torch_polo.ops import CSR

# Of the held-out edges. The link bends most just above the few that nothing predicts, and at the
# top. They were chosen on new splits of Kinship, and of UMLS and codex_m without their test edges.
KNOT_QUANTILES = 0.03, 0.07, 0.15, 0.4, 0.7, 0.85, 0.95
# Each column's prior mean and standard deviation, and whether its weight must not be negative. The
# means say that either end estimates the pair's rate as `softmax · expected`.
_END_COLUMNS = {
    "share": (0.5, 0.3, True),
    "high_share": (0.0, 0.3, True),
    "has_score": (0.0, 1.0, True),
    "expected": (0.5, 0.2, False),
    "log_norm": (0.0, 0.2, False),
    "degree": (0.0, 0.2, False),
    "bare": (0.0, 0.5, False),
}
COLUMNS = {
    **{f"{end}_{name}": prior for name, prior in _END_COLUMNS.items() for end in ("tail", "head")},
    "lower": (0.0, 0.2, True),
    "higher": (0.0, 0.2, True),
}
_FLOOR = 1e-3  # the part of a query's probability that `share` spreads over all candidates


class Calibration(nn.Module):
    """``logit = link(Σ weight · column + offset[relation])``, which never falls as a score rises.

    The link is piecewise linear. An unfitted one stores nothing.

    Args:
        relations: ``[rows]``, the query relations, ascending.
        inverse: ``[rows]``, their inverses.
    """

    relations: Tensor
    inverse: Tensor
    weight: Tensor  # [columns]
    offset: Tensor  # [rows]
    knots: Tensor  # [k], ascending
    slopes: Tensor  # [k + 1], before, between and after them
    level: Tensor  # []: the link's value at the first knot
    share: Tensor  # []: the held-out edges that it was fitted on, over the graph's target edges
    left_out: Tensor  # []: the part of a thorough fit's edges that it did not score

    def __init__(self, relations: Tensor, inverse: Tensor) -> None:
        super().__init__()
        self.is_fitted = False
        # These are stored by name; see `_named_parts`.
        for name, tensor in {
            "relations": relations,
            "inverse": inverse,
            "weight": torch.zeros(len(COLUMNS)),
            "offset": torch.zeros(len(relations)),
            "knots": torch.zeros(len(KNOT_QUANTILES)),
            "slopes": torch.ones(len(KNOT_QUANTILES) + 1),
            "level": torch.zeros(()),
            "share": torch.zeros(()),
            "left_out": torch.zeros(()),
        }.items():
            self.register_buffer(name, tensor, persistent=False)

    def row(self, relation: Tensor) -> Tensor:
        """Each relation's place in ``offset``, which it shares with its inverse."""
        return torch.searchsorted(self.relations, relation.minimum(self._inverse(relation)))

    def num_edges(self, csr: CSR) -> float:
        """The graph's edges of these relations, or 1 if it has none."""
        own = torch.isin(csr.rel.long(), self.relations)
        return max(int(csr.segptr.diff()[own].sum()) / 2, 1.0)

    def columns(self, relation: Tensor, tail: End, head: End) -> Iterator[Tensor]:
        """The values of :data:`COLUMNS`. ``tail`` is the end that asks for the tail.

        A pair has the same ones whichever way round it is given.
        """
        symmetric, turned = self._inverse(relation) == relation, self._inverse(relation) < relation
        if turned.any():
            both = [(a.where(~turned, b), a.where(turned, b)) for a, b in zip(tail, head)]
            tail, head = (End(*end) for end in zip(*both))
        rates: list[Tensor] = []
        for ours, theirs in zip(_end_columns(tail), _end_columns(head)):
            if not rates:
                rates = [ours + tail.expected.log(), theirs + head.expected.log()]
            if symmetric.any():
                mean = (ours + theirs) / 2
                ours, theirs = mean.where(symmetric, ours), mean.where(symmetric, theirs)
            yield from (ours, theirs)
        yield from (torch.minimum(*rates), torch.maximum(*rates))

    def logit(self, relation: Tensor, tail: End, head: End) -> Tensor:
        """The log odds of pairs. ``Method.logit`` does the same from node ids and scores."""
        total = self.offset.float()[self.row(relation)]
        for weight, column in zip(self.weight.float(), self.columns(relation, tail, head)):
            total = total + weight * column
        logit = self.level.float()
        for slope, piece in zip(self.slopes.float(), pieces(total, self.knots.float())):
            logit = logit + slope * piece
        return logit

    def _inverse(self, relation: Tensor) -> Tensor:
        return self.inverse[torch.searchsorted(self.relations, relation.contiguous())]

    def _named_parts(self) -> dict[str, Tensor]:
        names = "offset", "knots", "slopes", "level", "share", "left_out"
        others = {name: getattr(self, name) for name in names}
        return {f"weight.{name}": view for name, view in zip(COLUMNS, self.weight)} | others

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if self.is_fitted:
            destination.update({prefix + k: t.clone() for k, t in self._named_parts().items()})

    def _load_from_state_dict(  # type: ignore[override]
        self,
        state: dict[str, Tensor],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:
        """A state without it leaves it unfitted, and a column that it lacks has weight zero."""
        stored = {key.removeprefix(prefix): t for key, t in state.items() if key.startswith(prefix)}
        self.is_fitted = bool(stored)
        self.weight.zero_()
        self.left_out.zero_()
        count = max(stored.get("knots", self.knots).numel(), 1)
        self.knots, self.slopes = self.level.new_zeros(count), self.level.new_ones(count + 1)
        for name, view in self._named_parts().items() if stored else ():
            if (tensor := stored.pop(name, None)) is None:
                missing.extend([] if name.startswith(("weight.", "left_out")) else [prefix + name])
            elif tensor.shape == view.shape and tensor.to(view).isfinite().all():
                view.copy_(tensor)
            else:
                errors.append(f"{prefix}{name} must be finite, with the shape {list(view.shape)}")
        unexpected.extend(prefix + name for name in stored)
        rising = self.weight[[rises for *_, rises in COLUMNS.values()]]
        if (torch.cat([rising, self.slopes, self.knots.diff()]) < 0).any():
            errors.append(f"{prefix}* must not fall as a score rises")


def pieces(value: Tensor, knots: Tensor) -> Iterator[Tensor]:
    """How far ``value`` reaches into each stretch of the link, counted from the first knot."""
    yield (value - knots[0]).clamp(max=0)
    for low, high in pairwise(knots):
        yield value.clamp(low, high) - low
    yield (value - knots[-1]).clamp(min=0)


def _end_columns(end: End) -> Iterator[Tensor]:
    yield end.log_share(_FLOOR)
    yield end.log_share(1.0)
    yield (end.score > -torch.inf).float()
    yield end.expected.log()
    yield end.log_norm.nan_to_num(0, 0, 0).float()
    yield end.degree.log1p().float()
    yield (end.degree == 0).float()
