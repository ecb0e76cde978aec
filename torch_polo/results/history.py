"""What training did, and what the walker learned to use."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from torch import Tensor

from torch_polo.results.table import MAX_PRINTED_ROWS, Table, Tabular, rows_left_out
from torch_polo.results.text import counted, json_float, number

_FORMATS = {"step": ",.0f", "time": ".1f"}
_PRINTED_AT_EACH_END = 10


class History(Tabular, list[dict[str, Any]]):
    """The records that ``fit`` logged, in order.

    Each has ``stage`` (``"walker"``, ``"embedding"`` or ``"ranker"``), ``step``, ``time`` in
    seconds and ``loss``; some add ``reward``, ``accuracy``, ``rule_share``, ``rule_accuracy``
    or ``val_mrr``. Indexing by such a name gives its values from the records that have it.

    Example:
        >>> history = History([{"step": 1, "loss": 2.0}, {"step": 2, "loss": 1.5, "val_mrr": 0.4}])
        >>> history["val_mrr"], history[0]["loss"]
        ([0.4], 2.0)
    """

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        values = [record[key] for record in self if key in record]
        if not values and key not in _STANDARD_KEYS:
            names = ", ".join(dict.fromkeys([*_STANDARD_KEYS, *self._keys()]))
            raise KeyError(f"the history has no {key!r}; use one of {names}")
        return values

    @property
    def val_mrr(self) -> float | None:
        """The validation MRR of the model as a whole, or ``None`` if that was not measured.

        It is the ranker's last figure. Without a ranker, the walker's best weights are the model.
        """
        if ranker := [record for record in self if record.get("stage") == "ranker"]:
            return ranker[-1].get("val_mrr")
        walker = History(record for record in self if record.get("stage") == "walker")
        return max(walker["val_mrr"], default=None)

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each record, with NaN where it lacks a value."""
        return pd.DataFrame(list(self), columns=self._keys() or _STANDARD_KEYS[:4])

    def to_dict(self) -> dict[str, Any]:
        """Return the records as strict JSON values; NaN and infinity are ``None``."""
        records = [
            {key: json_float(v) if isinstance(v, float) else v for key, v in record.items()}
            for record in self
        ]
        return {"records": records}

    def _keys(self) -> list[str]:
        return list(dict.fromkeys(key for record in self for key in record))

    def _table(self) -> Table:
        keys, end = self._keys(), _PRINTED_AT_EACH_END
        records = list(self)
        if len(records) > 2 * end + 1:
            records[end:-end] = [dict.fromkeys(keys, "...")]
        rows = [[_cell(key, record.get(key)) for key in keys] for record in records]
        align = "".join("<" if key == "stage" else ">" for key in keys)
        return Table(f"Training history: {counted(len(self), 'record')}", keys, align, rows)


_STANDARD_KEYS = [
    *("stage", "step", "time", "loss"),
    *("reward", "accuracy", "rule_share", "rule_accuracy", "val_mrr"),
]


def _cell(key: str, value: Any) -> str:
    if value is None or isinstance(value, int | float):
        return number(value, _FORMATS.get(key, ".3f"))
    return str(value)


@dataclass(frozen=True, eq=False, repr=False)
class MetapathStats(Tabular):
    """How often the walker follows each metapath, and how often that leads to an answer.

    Args:
        relation: The query relation of each row.
        metapath: Its metapath, in words.
        use: ``[m]`` The share of walks that follow it.
        accuracy: ``[m]`` The share of those walks that end at an answer.
        is_rule: ``[m]`` Whether it is one of the model's rules.

    Example:
        >>> from torch import tensor
        >>> MetapathStats(("parent",), ("<-child-",), tensor([0.8]), tensor([0.5]), tensor([True]))
        1 metapath, most used first
        relation    use  accuracy  rule  metapath
        parent    0.800     0.500  yes   <-child-
    """

    relation: tuple[str, ...]
    metapath: tuple[str, ...]
    use: Tensor
    accuracy: Tensor
    is_rule: Tensor

    def __len__(self) -> int:
        return len(self.metapath)

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each metapath."""
        return pd.DataFrame(
            {
                "relation": pd.Series(self.relation, dtype=str),
                "metapath": pd.Series(self.metapath, dtype=str),
                "use": self.use.detach().cpu().double().numpy(),
                "accuracy": self.accuracy.detach().cpu().double().numpy(),
                "is_rule": self.is_rule.cpu().numpy(),
            }
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the rows as strict JSON values; NaN is ``None``."""
        rows = [
            {**row, "use": json_float(row["use"]), "accuracy": json_float(row["accuracy"])}
            for row in self.to_frame().to_dict("records")
        ]
        return {"metapaths": rows}

    def _table(self) -> Table:
        frame = self.to_frame().sort_values("use", ascending=False, kind="stable")
        rows = [
            [relation, number(use), number(accuracy), "yes" if is_rule else "", metapath]
            for relation, metapath, use, accuracy, is_rule in frame.head(MAX_PRINTED_ROWS).values
        ]
        title = f"{counted(len(self), 'metapath')}, most used first"
        header = ("relation", "use", "accuracy", "rule", "metapath")
        return Table(title, header, "<>><<", rows, rows_left_out(len(self)))
