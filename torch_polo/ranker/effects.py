"""The ranker's penalties: hierarchical L2, and L1 with a slope for each sign.

A weight is the sum of a part of its own and of parts that it shares, each with an L2 penalty, like
the random effects of a mixed model. So a rare relation keeps close to what the common ones have
shown, and a common one can depart from it.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.nn.agent import Agent
from torch_polo.ranker.ranker import CASES, Ranker


class Penalty(NamedTuple):
    """An L2 penalty, against a loss that is summed over the answers.

    Among many relations, each has few queries and is best kept close to the others. So a penalty
    may grow in proportion to their number, from ``one`` for a single target up to ``many``.
    """

    one: float  # chosen on Hetionet's folds; for bare nodes, on folds of its training diseases
    many: float = 0  # chosen on the validation edges of ten graphs with 10 to 237 relations

    def among(self, rows: int) -> float:
        """Its value for so many query relations. A target and its inverse are two."""
        return max(self.one, min(self.one * rows / 2, self.many))


_COUNT = Penalty(100, 150)  # one relation's weight for one count
_COLUMN = Penalty(1)  # all relations' weight for a dense column
_CELL = Penalty(30, 50)  # one relation's weight for a dense column
_BARE_COUNT = Penalty(10, 100)  # what a bare source or candidate changes in a count's weight
_BARE_ROW = Penalty(300)  # ... in the weights of all counts of one relation
_BARE_COLUMN = Penalty(10)
_BARE_CELL = Penalty(3, 60)
# The same for the changes that validation queries make.
_RESCALE_ALL = Penalty(10)  # a factor on the weights of all counts
_RESCALE_ROW = Penalty(50)  # a factor on those of one relation
_ADJUST_COUNT = Penalty(150)
_ADJUST_COLUMN = Penalty(20, 100)
_ADJUST_CELL = Penalty(100, 600)
_ADJUST_BARE = Penalty(50, 200)

# L1 slopes, in standard errors of a weight's gradient. They were chosen on Hetionet's folds.
_POSITIVE = 1.0
_NEGATIVE = 3.0
_POSITIVE_CELL = 0.5
# Among many relations, a weight is mostly borrowed from the others, which its own gradient does not
# show. So `_POSITIVE` falls with their number, down to this. That gained .003 on FB15k-237.
_LEAST_POSITIVE = 0.3

_SIDES = 2, 1  # the bits of a case that say that the source is bare, and that the candidate is


class Effect(NamedTuple):
    """Free numbers ``θ`` that add ``factor · θ[group]`` to the flat weights at ``place``."""

    place: Tensor
    group: Tensor
    factor: Tensor
    penalty: float  # each costs `penalty · θ² / 2`


class Slopes(NamedTuple):
    """Each flat weight ``w`` costs ``below · max(-w, 0) + above · max(w, 0)``."""

    below: Tensor  # infinite for a weight that may not be negative
    above: Tensor


class Layout:
    """The weights that a fit may change, within the flat weights of :class:`SoftmaxLoss`.

    Args:
        agent: The agent.
        ranker: Its ranker.
        names: The kinds whose weights may change.
        pruned: Whether the weights are those of pruned ranking.
        unit: ``[columns]``, the size of a typical weight for each dense column.
    """

    def __init__(
        self, agent: Agent, ranker: Ranker, names: Collection[str], pruned: bool, unit: Tensor
    ) -> None:
        self.agent, self.ranker = agent, ranker
        self.count_kinds = [kind for kind in ranker.count_kinds if kind.name in names]
        self.rows, width, _ = ranker.scale.shape
        used = torch.zeros_like(ranker.count_weight[0], dtype=torch.bool)
        late = torch.zeros_like(used)
        for kind in self.count_kinds:
            used[:, ranker.columns[kind.name]] = kind.in_use(pruned)[..., None, None]
            late[:, ranker.columns[kind.name]] = kind.has_seen_training_edges
        self.late_place = (used & late).flatten().nonzero()[:, 0]  # left out of the first fit
        self.count_place = used.flatten().nonzero()[:, 0]
        self.count = self.count_place // (2 * CASES)  # in the flattened [rows, width]
        self.count_case = self.count_place // 2 % CASES
        self.count_row = self.count // max(width, 1)

        free = torch.zeros_like(ranker.dense_weight[0], dtype=torch.bool)
        non_negative, fair = torch.zeros_like(free), torch.zeros_like(free)
        for dense in ranker.dense_kinds:
            own = ranker.columns[dense.name]
            free[..., own] = dense.name in names
            signs = [column in dense.non_negative for column in dense.columns]
            non_negative[..., own] = free.new_tensor(signs)
            fair[..., own] = not dense.has_seen_training_edges
        self.non_negative, self.sparse = non_negative[free], (non_negative & fair)[free]
        self.cell_place = used.numel() + free.flatten().nonzero()[:, 0]
        row, self.cell_case, self.column = free.nonzero().unbind(1)
        self.cell, self.unit = row * free.size(2) + self.column, unit[self.column]

    def from_scratch(self) -> list[Effect]:
        """For the fit on training queries."""
        effects = [
            self._on_counts(self.count, _COUNT),
            self._on_cells(self.column, _COLUMN),
            self._on_cells(self.cell, _CELL),
        ]
        for kind in self.count_kinds:
            for sharing in kind.sharing(self.agent):
                group = self.count.new_full(self.ranker.scale.shape[:2], -1)
                group[:, self.ranker.columns[kind.name]] = sharing.group
                group = group.flatten()[self.count]
                effects.append(self._on_counts(group, Penalty(sharing.penalty), group >= 0))
        for side in _SIDES:
            bare = (self.count_case & side) > 0
            effects.append(self._on_counts(self.count, _BARE_COUNT, bare))
            effects.append(self._on_counts(self.count_row, _BARE_ROW, bare))
            bare = (self.cell_case & side) > 0
            effects.append(self._on_cells(self.column, _BARE_COLUMN, bare))
            effects.append(self._on_cells(self.cell, _BARE_CELL, bare))
        return effects

    def adjustments(self, fitted: Tensor, is_ample: bool) -> list[Effect]:
        """For the fit on validation queries, which mostly rescales the ``fitted`` weights.

        An ample number of queries can show how they differ from the training queries, so it keeps
        the penalties of a single target. That gained .002 on FB15k-237's validation edges.
        """
        place, row = self.count_place, self.count_row
        column, cell, if_bare = (
            Penalty(penalty.one) if is_ample else penalty
            for penalty in (_ADJUST_COLUMN, _ADJUST_CELL, _ADJUST_BARE)
        )
        effects = [
            Effect(place, torch.zeros_like(row), fitted[place], _RESCALE_ALL.among(self.rows)),
            Effect(place, row, fitted[place], _RESCALE_ROW.among(self.rows)),
            self._on_counts(self.count, _ADJUST_COUNT),
            self._on_cells(self.column, column),
            self._on_cells(self.cell, cell),
            Effect(place, self.count_case, fitted[place], _RESCALE_ROW.among(self.rows)),
        ]
        bare = [(self.cell_case & side) > 0 for side in _SIDES]
        effects += [self._on_cells(self.column, if_bare, where) for where in bare]
        # What the first fit has dropped stays out.
        free = fitted != 0
        free[self.cell_place[~self.sparse]] = free[self.late_place] = True
        return [effect._replace(factor=effect.factor * free[effect.place]) for effect in effects]

    def signs(self, fitted: Tensor) -> Slopes:
        """No L1 penalty, but a count that speaks for a candidate may not turn against it."""
        below = torch.zeros_like(fitted)
        below[self.count_place[fitted[self.count_place] > 0]] = math.inf
        below[self.cell_place[self.non_negative]] = math.inf
        return Slopes(below, torch.zeros_like(below))

    def lasso(self, curvature: Tensor) -> Slopes:
        """An L1 penalty in standard errors, so that it asks the same of rare and common evidence.

        The root of a weight's ``curvature`` is the standard deviation of its gradient if it is
        useless, and a weight stays zero until its gradient passes its slope.
        """
        below, above, error = (
            torch.zeros_like(curvature),
            torch.zeros_like(curvature),
            curvature.sqrt(),
        )
        counts, cells = self.count_place, self.cell_place[self.non_negative]
        positive = max(_POSITIVE / max(self.rows / 2, 1), _LEAST_POSITIVE)
        below[counts], above[counts] = _NEGATIVE * error[counts], positive * error[counts]
        below[cells], above[cells] = math.inf, _POSITIVE_CELL * error[cells]
        return Slopes(below, above)

    def by_source(self, usual: float, bare: float) -> Tensor:
        """One of two values for each flat weight, by whether its case has a bare source."""
        value = self.unit.new_tensor([bare if case & _SIDES[0] else usual for case in range(CASES)])
        parts = self.ranker.count_weight[0], self.ranker.dense_weight[0]
        return torch.cat([value[:, None].expand_as(part).flatten() for part in parts])

    def sizes(self, weight: Tensor) -> Tensor:
        """How much each weight that may be dropped adds to a typical score; infinity for the rest.

        A count and its damped form make one term, so they stay or go together.
        """
        size, cells = torch.full_like(weight, math.inf), self.cell_place[self.sparse]
        both = weight[self.count_place].abs().view(-1, 2).sum(1)
        size[self.count_place] = both.repeat_interleave(2)
        size[cells] = weight[cells].abs() / self.unit[self.sparse].clamp(min=1e-30)
        return size

    def _on_counts(self, group: Tensor, penalty: Penalty, where: Tensor | None = None) -> Effect:
        """A count and its damped form never share a free number."""
        place, group = self.count_place, 2 * group + self.count_place % 2
        if where is not None:
            place, group = place[where], group[where]
        factor = torch.ones_like(place, dtype=torch.float32)
        return Effect(place, group, factor, penalty.among(self.rows))

    def _on_cells(self, group: Tensor, penalty: Penalty, where: Tensor | None = None) -> Effect:
        kept = slice(None) if where is None else where
        return Effect(self.cell_place[kept], group[kept], self.unit[kept], penalty.among(self.rows))
