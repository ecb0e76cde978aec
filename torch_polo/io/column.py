"""A column of text, stored as codes into its distinct values."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

_INVISIBLE = "\u200b\u2060\ufeff\u200e\u200f"
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")


def is_number(text: str) -> bool:
    """Tells whether a cell is a number, with a point or a comma as its decimal mark."""
    return _NUMBER.fullmatch(text) is not None


def may_group_thousands(cells: Iterable[str]) -> bool:
    """Tells whether there are commas, and each may set off thousands, as in ``1,234``."""
    with_comma = [cell for cell in cells if "," in cell]
    return bool(with_comma) and all(map(_GROUPED.fullmatch, with_comma))


def plain_spelling(text: str) -> str:
    """Spells a keyword or a number in lower case, without full-width or typographic signs."""
    return unicodedata.normalize("NFKC", text).casefold().replace("\u2212", "-")


def clean(text: str) -> str:
    """Trims a cell and evens out accents and spaces, so that what looks the same is the same."""
    if text.isascii():
        return text.strip()
    text = text.replace("\xa0", " ").replace("\u202f", " ")
    return unicodedata.normalize("NFC", text.strip().strip(_INVISIBLE).strip())


@dataclass(frozen=True)
class Column:
    """Text is handled once for each distinct value, so work on rows stays in NumPy."""

    codes: np.ndarray  # int32 [num_rows], into values
    values: list[str]  # distinct; some may be unused

    @classmethod
    def merge(cls, parts: Iterable[tuple[np.ndarray, Iterable[str]]]) -> "Column":
        """Joins pairs of codes and values end to end. Equal values get one code."""
        index: dict[str, int] = {}
        codes = [np.empty(0, np.int32)]
        for part_codes, values in parts:
            recode = np.array([index.setdefault(value, len(index)) for value in values], np.int32)
            codes.append(recode[part_codes])
        return cls(np.concatenate(codes), list(index))

    @classmethod
    def of(cls, cells: Sequence[str]) -> "Column":
        index = dict(zip(dict.fromkeys(cells), count()))
        return cls(np.fromiter(map(index.__getitem__, cells), np.int32, len(cells)), list(index))

    @classmethod
    def filled(cls, value: str, num_rows: int) -> "Column":
        return cls(np.zeros(num_rows, np.int32), [value])

    @classmethod
    def from_series(cls, series: pd.Series) -> "Column":
        """Converts cells of any type to text. A missing cell becomes the empty string."""
        if series.dtype == object and pd.api.types.infer_dtype(series) != "string":
            return cls.of([clean(_as_text(cell)) for cell in series])
        codes, values = pd.factorize(series)
        return cls.merge([(codes, [*(clean(_as_text(value)) for value in values), ""])])

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, row: int) -> str:
        return self.values[self.codes[row]]

    def take(self, rows: np.ndarray | slice) -> "Column":
        return Column(self.codes[rows], self.values)

    def map(self, function: Callable[[str], str]) -> "Column":
        values = list(map(function, self.values))
        if len(set(values)) == len(values):
            return Column(self.codes, values)
        return Column.merge([(self.codes, values)])

    def where(self, predicate: Callable[[str], bool]) -> np.ndarray:
        """Returns a mask of the rows whose value passes."""
        passes = np.fromiter(map(predicate, self.values), bool, len(self.values))
        return passes[self.codes] if passes.any() else np.zeros(len(self), bool)

    def all(self, predicate: Callable[[str], bool]) -> bool:
        """Tells whether every row's value passes. The first row usually settles it."""
        return not len(self) or (predicate(self[0]) and all(map(predicate, self.distinct())))

    def any(self, predicate: Callable[[str], bool]) -> bool:
        return not self.all(lambda value: not predicate(value))

    def equals(self, value: str) -> np.ndarray:
        if value not in self.values:
            return np.zeros(len(self), bool)
        return self.codes == self.values.index(value)

    def is_empty(self) -> np.ndarray:
        return self.equals("")

    def distinct(self) -> list[str]:
        """Returns the values that some row has."""
        used = np.zeros(len(self.values), bool)
        used[self.codes] = True
        return [self.values[code] for code in np.flatnonzero(used).tolist()]

    def sorted(self) -> "Column":
        """Returns the same rows, with codes that rise as the values do."""
        order = sorted(range(len(self.values)), key=self.values.__getitem__)
        rank = np.empty(len(order), np.int32)
        rank[order] = np.arange(len(order))
        return Column(rank[self.codes], [self.values[code] for code in order])

    def tolist(self) -> list[str]:
        return list(map(self.values.__getitem__, self.codes.tolist()))


def _as_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if isinstance(cell, (list, tuple, np.ndarray)):
        return "|".join(map(_as_text, cell))
    if pd.isna(cell):
        return ""
    # pandas turns a column of integers into floats as soon as one cell is missing.
    if isinstance(cell, (float, np.floating)) and float(cell).is_integer():
        return str(int(cell))
    return str(cell)
