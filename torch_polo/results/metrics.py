"""Ranking quality on held-out edges."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torch_polo.results.table import MAX_PRINTED_ROWS, Table, rows_left_out
from torch_polo.results.text import counted, json_float, number

_NAMES = ("mrr", "hits@1", "hits@3", "hits@10")
_UNKNOWN_RELATION = "(unknown)"


@dataclass(frozen=True, eq=False, repr=False)
class Metrics:
    """Filtered MRR and Hits@k with their standard errors, overall and by relation.

    Args:
        ranks: ``[n]`` The filtered rank of each query's answer. Ties take the mean rank, and a
            miss is ``inf``.
        relation: ``[n]`` The relation id of each query, or -1 if the graph lacks it.
        relation_names: The name of each relation id.
        direction: ``"tail"``, ``"head"`` or ``"both"``.
        pruned: Whether only paths that match a rule were counted.
        num_unknown: How many of the misses name a node or relation that the graph lacks.

    Example:
        >>> import torch
        >>> ranks = torch.tensor([1.0, 2.0, float("inf")])
        >>> metrics = Metrics(ranks, torch.zeros(3, dtype=torch.long), ("treats",))
        >>> metrics.mrr, round(metrics["hits@10"], 3), round(metrics.stderr["mrr"], 3)
        (0.5, 0.667, 0.289)
    """

    ranks: Tensor
    relation: Tensor
    relation_names: tuple[str, ...]
    direction: str = "tail"
    pruned: bool = False
    num_unknown: int = 0

    @property
    def num_queries(self) -> int:
        """The number of ranked queries, misses included."""
        return len(self.ranks)

    @property
    def mrr(self) -> float:
        """The mean reciprocal rank."""
        return self["mrr"]

    @property
    def hits_at_1(self) -> float:
        """The share of answers ranked first."""
        return self["hits@1"]

    @property
    def hits_at_3(self) -> float:
        """The share of answers ranked third or better."""
        return self["hits@3"]

    @property
    def hits_at_10(self) -> float:
        """The share of answers ranked tenth or better."""
        return self["hits@10"]

    @property
    def stderr(self) -> dict[str, float]:
        """The standard error of each figure over the queries; NaN with fewer than two."""
        return {name: float(pd.Series(self._values(name)).sem()) for name in _NAMES}

    @property
    def by_relation(self) -> pd.DataFrame:
        """The figures and their standard errors, indexed by relation name."""
        values = pd.DataFrame({name: self._values(name) for name in _NAMES})
        groups = values.groupby(self.relation.cpu().numpy())
        sizes = groups.size().rename("num_queries")
        frame = pd.concat([sizes, groups.mean(), groups.sem().add_suffix("_stderr")], axis=1)
        names = [self.relation_names[i] if i >= 0 else _UNKNOWN_RELATION for i in frame.index]
        return frame.set_axis(pd.Index(names, name="relation"))

    def __getitem__(self, name: str) -> float:
        """Return ``"mrr"``, or ``"hits@k"`` for any ``k``."""
        values = self._values(name)
        return float(values.mean()) if len(values) else math.nan

    def to_dict(self) -> dict[str, Any]:
        """Return the figures and the protocol as strict JSON values; NaN is ``None``."""
        return {
            **{name: json_float(self[name]) for name in _NAMES},
            "stderr": {name: json_float(error) for name, error in self.stderr.items()},
            "num_queries": self.num_queries,
            "num_unknown": int(self.num_unknown),
            "direction": self.direction,
            "pruned": bool(self.pruned),
            "by_relation": {
                relation: {
                    **{name: json_float(row[name]) for name in _NAMES},
                    "stderr": {name: json_float(row[f"{name}_stderr"]) for name in _NAMES},
                    "num_queries": int(row["num_queries"]),
                }
                for relation, row in self.by_relation.iterrows()
            },
        }

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _values(self, name: str) -> np.ndarray:
        ranks = self.ranks.detach().cpu().double().numpy()
        if name == "mrr":
            return 1 / ranks
        if hits := re.fullmatch(r"hits(?:@|_at_)(\d+)", str(name)):
            return (ranks <= int(hits[1])).astype(float)
        raise KeyError(f"unknown metric {name!r}; use 'mrr', or 'hits@k' as in 'hits@10'")

    def _table(self) -> Table:
        side = "head and tail" if self.direction == "both" else self.direction
        pruned = ", pruned to rules" if self.pruned else ""
        queries = counted(self.num_queries, "query", "queries")
        title = f"Filtered {side} prediction{pruned}: {queries}, mean ± standard error"

        frame = self.by_relation.sort_values("num_queries", ascending=False, kind="stable")
        rows = []
        if len(frame) > 1:
            figures = (_figure(self[name], error) for name, error in self.stderr.items())
            rows.append(["(all)", f"{self.num_queries:,}", *figures])
        for relation, row in frame.head(MAX_PRINTED_ROWS).iterrows():
            figures = (_figure(row[name], row[f"{name}_stderr"]) for name in _NAMES)
            rows.append([str(relation), f"{int(row['num_queries']):,}", *figures])

        notes = rows_left_out(len(frame), "by_relation")
        if self.num_unknown:
            notes.append(
                f"Counted as misses: {self.num_unknown:,} with a node or relation "
                "that the graph lacks."
            )
        header = ("relation", "queries", "MRR", "Hits@1", "Hits@3", "Hits@10")
        return Table(title, header, "<><<<<", rows, notes)


def _figure(mean: float, error: float) -> str:
    return number(mean) if math.isnan(error) else f"{mean:.3f} ± {error:.3f}"
