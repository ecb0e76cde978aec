"""Users' names and the model's numbers, made fit for a terminal, markup and JSON."""

import html
import math
import re
import unicodedata

# Characters that steer a terminal, reorder the text around them or are illegal in XML.
_UNPRINTABLE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def spell_out(match: re.Match[str]) -> str:
    """Return the matched character as Python would write it in a string literal."""
    return ascii(match.group())[1:-1]


def printable(text: str) -> str:
    """Return ``text`` on one line, with its control characters spelled out."""
    return _UNPRINTABLE.sub(spell_out, text)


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
