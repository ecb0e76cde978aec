"""Cells and numbers of the rule tables that miners write and spreadsheets save again."""

from __future__ import annotations

import csv
import re

_GROUPED = re.compile(r"\d{1,3}(?:([.,' \u00a0\u202f\u2019])\d{3})(?:\1\d{3})*")
_FIGURE = re.compile(r'[ "]*-?\d[\d.,eE%-]*[ "]*')


def split_cells(line: str, delimiter: str) -> list[str]:
    """Split one line, minding quotes, and trim its cells."""
    cells = line.split(delimiter)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            raise ValueError("a cell is too long or badly quoted") from None
    return [cell.strip() for cell in cells]


def has_figures(line: str) -> bool:
    """Whether three cells hold numbers, as in a rule's row and in no title or log line."""
    return any(sum(bool(_FIGURE.fullmatch(c)) for c in line.split(d)) >= 3 for d in "\t;|,")


def parse_number(text: str) -> float:
    """Read a number whose comma, if it has one, is a decimal mark."""
    plain = text.strip().replace(",", ".").replace("\u2212", "-")
    try:
        return float(plain[:-1]) / 100 if plain.endswith("%") else float(plain)
    except ValueError:
        raise ValueError(f"{text!r} is not a number") from None


def parse_share(text: str) -> float:
    """Read a number from 0 to 1."""
    value = parse_number(text)
    if not 0 <= value <= 1:
        raise ValueError(f"the confidence {text!r} is not between 0 and 1")
    return value


def parse_count(text: str) -> int:
    """Read a whole number, in which marks before three digits can only group thousands."""
    if _GROUPED.fullmatch(text):
        return int(re.sub(r"\D", "", text))
    value = parse_number(text)
    if not 0 <= value < 2**63 or value != int(value):
        raise ValueError(f"{text!r} is not a count")
    return int(value)
