"""How well probabilities tell true pairs from false ones, and how well they are calibrated."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_polo.options import checked_count
from torch_polo.results.table import MAX_PRINTED_ROWS, Table, Tabular, rows_left_out
from torch_polo.results.text import json_float, number

_FIGURES = "auroc", "average_precision"
_Z = 1.96  # for a 95% band


@dataclass(frozen=True, eq=False, repr=False)
class PairMetrics(Tabular):
    """AUROC, average precision and calibration. Pairs with equal probabilities count together.

    Args:
        probability: ``[n]`` What :meth:`PoLo.predict_proba` gives each pair.
        label: ``[n]`` Whether it is a test edge.
        relation: ``[n]`` Its relation id, or -1 if the graph lacks it.
        relation_names: The name of each relation id.
        chance: ``[n]`` The probability, rescaled to the number of test edges.
        weight: ``[n]`` How many pairs it stands for: 1, unless the false pairs are a sample.
        known: ``[n]`` Whether it is true but no test edge. Only :meth:`reliability` counts those.
        against: What the false pairs are, in words.

    Example:
        >>> p, label = torch.tensor([0.9, 0.6, 0.4]), torch.tensor([True, False, True])
        >>> rest = torch.zeros(3, dtype=torch.long), ("treats",), p, torch.ones(3), p < 0
        >>> metrics = PairMetrics(p, label, *rest)
        >>> metrics.auroc, round(metrics.average_precision, 3)
        (0.5, 0.833)
    """

    probability: Tensor
    label: Tensor
    relation: Tensor
    relation_names: tuple[str, ...]
    chance: Tensor
    weight: Tensor
    known: Tensor
    against: str = "given false pairs"

    @property
    def auroc(self) -> float:
        """The chance that a true pair outranks a false one. A tie counts half."""
        return self._figures()["auroc"]

    @property
    def average_precision(self) -> float:
        """The mean precision at the true pairs. Guessing gives their share of all pairs."""
        return self._figures()["average_precision"]

    @property
    def by_relation(self) -> pd.DataFrame:
        """``num_true``, ``num_false`` and both figures, for each relation with a test edge."""
        ids = self.relation[self.label].unique().tolist()
        names = [self.relation_names[i] if i >= 0 else "(unknown)" for i in ids]
        rows = [self._figures(self.relation == i) for i in ids]
        return pd.DataFrame(rows, pd.Index(names, name="relation"))

    def curve(self) -> pd.DataFrame:
        """Return ``precision``, ``recall`` and ``false_positive_rate`` at each ``probability``."""
        threshold, true, false = self._counts()
        with np.errstate(invalid="ignore"):
            columns = {
                "probability": threshold,
                "precision": true / (true + false),
                "recall": true / true[-1:],
                "false_positive_rate": false / false[-1:],
            }
        return pd.DataFrame(columns)

    def reliability(self, bins: int = 10) -> pd.DataFrame:
        """Count the test edges in bins of probability that should hold equally many.

        The bins follow from the probabilities alone. Many equal probabilities can merge some.

        Args:
            bins: Their number.

        Returns:
            For each bin, its ``lowest`` and ``highest`` probability, its ``pairs``, the
            ``expected`` and ``observed`` test edges, the 95% binomial band from ``least`` to
            ``most``, and whether the count is ``inside``.
        """
        bins = checked_count("bins", bins)
        columns = {
            "pairs": self.weight,
            "expected": self.weight * self.chance,
            "observed": self.label,
        }
        frame = pd.DataFrame({name: _array(values) for name, values in columns.items()})
        levels = frame.groupby(_array(self.probability)).sum().rename_axis("level").reset_index()
        mass = levels["expected"].to_numpy()
        total = max(mass.sum(), 1e-300)
        groups = levels.groupby(
            np.minimum((mass.cumsum() - mass / 2) / total * bins, bins - 1) // 1
        )
        frame = groups["level"].agg(lowest="min", highest="max").join(groups[[*columns]].sum())
        expected, observed = frame["expected"], frame["observed"].astype(int)
        reach = _Z * np.sqrt(expected * (1 - expected / total).clip(lower=0))
        frame = frame.assign(observed=observed, least=(expected - reach).clip(lower=0))
        frame = frame.assign(most=expected + reach, inside=(observed - expected).abs() <= reach)
        return frame.reset_index(drop=True)

    @classmethod
    def pool(cls, parts: Iterable["PairMetrics"]) -> "PairMetrics":
        """Join the pairs of several results on one set of relations, such as folds.

        Args:
            parts: The results.
        """
        parts = list(parts)
        if len({(part.relation_names, part.against) for part in parts}) != 1:
            raise ValueError("pool needs one or more results, with the same relations and protocol")
        names = [f.name for f in fields(cls) if isinstance(getattr(parts[0], f.name), Tensor)]
        joined: Any = {name: torch.cat([getattr(p, name) for p in parts]) for name in names}
        return replace(parts[0], **joined)

    def to_frame(self) -> pd.DataFrame:
        """Return the row ``(all)`` and then those of :attr:`by_relation`."""
        overall = pd.DataFrame([self._figures()], pd.Index(["(all)"], name="relation"))
        return pd.concat([overall, self.by_relation]).reset_index()

    def to_dict(self) -> dict[str, Any]:
        """Return the figures and :meth:`reliability` as strict JSON values; NaN is ``None``."""

        def strict(row: dict[Any, Any]) -> dict[str, Any]:
            return row | {name: json_float(row[name]) for name in _FIGURES}

        rows = self.by_relation.to_dict("index")
        return strict(self._figures()) | {
            "against": self.against,
            "by_relation": {name: strict(row) for name, row in rows.items()},
            "reliability": self.reliability().to_dict("records"),
        }

    def _counts(self, rows: Tensor | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each distinct probability, descending, and the true and false pairs that reach it."""
        rows = ~self.known if rows is None else rows & ~self.known
        p, label, weight = (_array(t[rows]) for t in (self.probability, self.label, self.weight))
        negated, level = np.unique(-p, return_inverse=True)
        true, false = (np.bincount(level, weight * share).cumsum() for share in (label, 1 - label))
        return -negated, true, false

    def _figures(self, rows: Tensor | None = None) -> dict[str, Any]:
        _, true, false = self._counts(rows)
        num_true, num_false = float(true[-1:].sum()), float(false[-1:].sum())
        auroc = precision = math.nan
        if num_true and num_false:
            new_true, new_false = np.diff(true, prepend=0), np.diff(false, prepend=0)
            auroc = float(new_false @ (true - new_true / 2) / (num_true * num_false))
            precision = float(new_true @ (true / (true + false)) / num_true)
        counts = {"num_true": round(num_true), "num_false": round(num_false)}
        return counts | dict(zip(_FIGURES, (auroc, precision)))

    def _table(self) -> Table:
        frame = self.to_frame().sort_values("num_true", ascending=False, kind="stable")
        frame = frame.iloc[1:] if len(frame) == 2 else frame
        rows = [
            [name, f"{true:,}", f"{false:,}", number(auroc), number(precision)]
            for name, true, false, auroc, precision in frame.head(MAX_PRINTED_ROWS).to_numpy()
        ]
        header = ["relation", "true", "false", "AUROC", "average precision"]
        title = f"Test edges against {self.against}"
        return Table(title, header, "<>>>>", rows, rows_left_out(len(frame)))


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()
