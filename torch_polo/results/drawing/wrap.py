"""Fitting names into boxes without knowing the reader's font."""

import re

from torch_polo.files.printing import printable
from torch_polo.results.text import display_width

# A line may end after a space, hyphen, comma or underscore, or before a slash.
_WORD = re.compile(r"/*[^ ,_/-]+[ ,_-]*|[ ,_/-]+")
_MAX_CHARACTERS = 400
_MAX_STRETCH = 1.5


def text_width(text: str, size: float) -> float:
    """Estimate the width of ``text``, generously enough for DejaVu Sans, a wide font."""
    return size * sum(map(_character_width, text))


def stretched(text: str, size: float, width: float) -> float:
    """Return ``width``, or a little more if that keeps a long word of ``text`` whole."""
    words = _WORD.findall(printable(text[:_MAX_CHARACTERS]))
    needed = (text_width(word.rstrip(), size) for word in words)
    return max([width, *(value for value in needed if value <= _MAX_STRETCH * width)])


def wrap(text: str, size: float, width: float, max_lines: int) -> list[str]:
    """Break ``text`` into lines. If it needs too many, its middle gives way to an ellipsis.

    The end is kept because that is where hierarchical names and URIs differ.
    """
    if len(text) > _MAX_CHARACTERS:
        text = text[: _MAX_CHARACTERS // 2] + text[-_MAX_CHARACTERS // 2 :]
    lines = [""]
    for word in _WORD.findall(printable(text)):
        fits_alone = text_width(word.rstrip(), size) <= width
        for piece in [word] if fits_alone else word:
            if lines[-1] and text_width((lines[-1] + piece).rstrip(), size) > width:
                lines.append("")
            lines[-1] += piece
    lines = [line.strip() for line in lines]
    if len(lines) <= max_lines:
        return lines
    first = lines[0]
    while text_width(first + "…", size) > width:
        first = first[:-1]
    return [first + "…", *lines[len(lines) - max_lines + 1 :]]


def _character_width(char: str) -> float:
    if not char.isascii():
        return (0.0, 0.8, 1.05)[display_width(char)]
    if char in "iljI.,:;' ":
        return 0.32
    if char in "ftr/()[]-|!\\":
        return 0.41
    if char in "mwMW@%":
        return 0.98
    return 0.75 if char.isupper() or char in "<>=+#&~^" else 0.63
