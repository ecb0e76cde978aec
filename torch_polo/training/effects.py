"""Which of the ranker's weights move together, and how hard each group is held back.

A relation's weight is the sum of a part of its own and parts that it shares. So a rare relation
keeps close to what the common ones have shown, and a common one can depart from it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.nn.ranker import COLUMNS, NUM_COLUMNS, Ranker
from torch_polo.ops.segments import group_rows
from torch_polo.training.metapath_choice import reverse


class Effect(NamedTuple):
    """Free numbers ``theta`` that add ``factor * theta[group]`` to the flat weights at ``place``.

    The penalty is ``penalty * theta ** 2 / 2``, against a loss that is summed over the queries.
    """

    place: Tensor
    group: Tensor
    factor: Tensor
    penalty: float


class Layout:
    """The weights that a fit may change. Flat weights hold the metapaths', then the dense ones."""

    def __init__(self, ranker: Ranker, terms: list[str], rules_only: bool) -> None:
        self.ranker, width = ranker, ranker.is_rule.size(1)
        used = ranker.is_rule if rules_only else ranker.metapaths[..., 0] >= 0
        self.metapath = used.flatten().nonzero()[:, 0]
        self.row = self.metapath // width
        self.cell, self.column = self._cells(terms)
        # A rule with constants can speak for a candidate, but never against it.
        self.not_negative = self._cells(["mined", "imported"])[0]

    def shared_by_relations(self, inverse: Tensor) -> list[Effect]:
        """For the fit on training queries."""
        body = self.ranker.metapaths.flatten(0, 1)[self.metapath]
        head = self.ranker.relations[self.row]
        forward = reverse(body, inverse).where((inverse[head] < head)[:, None], body)
        either_way = group_rows(head.minimum(inverse[head]), *forward.unbind(1))[0]
        kind = 2 * (body >= 0).sum(1) + self.ranker.is_rule.flatten()[self.metapath]
        return [
            self._on_metapaths(self.metapath, 100.0),
            self._on_metapaths(either_way, 100.0),
            self._on_metapaths(group_rows(*body.unbind(1))[0], 300.0),
            self._on_metapaths(kind, 1.0),
            self._on_cells(self.column, 1.0),
            self._on_cells(self.cell, 30.0),
        ]

    def adjustments(self, fitted: Tensor) -> list[Effect]:
        """For the fit on validation queries, which mostly rescales the ``fitted`` weights."""
        place, row = _pairs(self.metapath), self.row.repeat_interleave(2)
        return [
            Effect(place, torch.zeros_like(row), fitted[place], 10.0),
            Effect(place, row, fitted[place], 50.0),
            self._on_metapaths(self.metapath, 150.0),
            self._on_cells(self.column, 20.0),
            self._on_cells(self.cell, 100.0),
        ]

    def _cells(self, terms: list[str]) -> tuple[Tensor, Tensor]:
        relations = self.ranker.relations
        columns = [c for name in terms for c in range(NUM_COLUMNS)[COLUMNS[name]]]
        row = torch.arange(len(relations), device=relations.device).repeat_interleave(len(columns))
        column = relations.new_tensor(columns).repeat(len(relations))
        return self.ranker.scale.numel() + row * NUM_COLUMNS + column, column

    def _on_metapaths(self, group: Tensor, penalty: float) -> Effect:
        place = _pairs(self.metapath)
        return Effect(place, _pairs(group), torch.ones_like(place, dtype=torch.float32), penalty)

    def _on_cells(self, group: Tensor, penalty: float) -> Effect:
        return Effect(self.cell, group, torch.ones_like(group, dtype=torch.float32), penalty)


def _pairs(index: Tensor) -> Tensor:
    """A metapath has two weights: for its count and for its damped count."""
    return torch.stack([2 * index, 2 * index + 1], dim=1).flatten()
