"""Users' names and the model's numbers, made fit for a terminal, markup and JSON."""

import html
import math
import unicodedata

from torch_polo.files.printing import printable


def escape(text: str) -> str:
    """Return ``text`` for use in HTML or SVG, as content or as a quoted attribute."""
    return html.escape(printable(text))


def display_width(text: str) -> int:
    """Return the number of terminal cells that ``text`` fills."""
    if text.isascii():
        return len(text)
    visible = (char for char in text if not unicodedata.combining(char))
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in visible)


def number(value: float | None, spec: str = ".3f") -> str:
    """Format ``value``; a missing one is blank."""
    return "" if value is None or math.isnan(value) else format(value, spec)


def counted(count: int, singular: str, plural: str | None = None) -> str:
    """Return a count with its noun, such as ``1,200 queries``."""
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def json_float(value: float | None) -> float | None:
    """Return ``value`` for strict JSON, which has no infinity and no NaN."""
    return float(value) if value is not None and math.isfinite(value) else None
