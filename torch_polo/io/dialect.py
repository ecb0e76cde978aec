"""Finding a text table's separator, header and quoting from its first lines."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from torch_polo.io.column import clean
from torch_polo.io.layouts import Layout
from torch_polo.io.words import is_column_name

SEPARATORS = ("\t", ",", ";", "|", " ")
COMMENT_MARKS = ("#", "!", "%")  # of most tools, of GAF, and of KONECT
_SAMPLE_LINES = 200
_SAMPLE_BYTES = 2**20
_HEADER_LINES = 40
_COMMENT_LINES = 5000
# A line, and the lines that a quoted field carries it on to.
_RECORD = re.compile(rb'(?:[^\n"]+|(?<![^\n\t,;|])"[^"]*(?:""[^"]*)*"(?![^\n\t,;|])|")*')


@dataclass(frozen=True)
class Dialect:
    """How a text table is written."""

    sep: str  # " " is any run of blanks
    header: list[str] | None
    width: int  # fields in the header, or in most rows
    start: int  # offset of the first byte below the header
    line: int  # number of the line at start, from 1
    above: list[tuple[int, list[str]]]  # number and cells of each line above the header


@dataclass(frozen=True)
class _Line:
    number: int
    end: int
    text: str


def is_comment(cell: str) -> bool:
    """Tells whether a row's first cell starts a comment or a Markdown fence. ``#12`` is an id."""
    return cell == "#" or cell.startswith(("# ", "##", "```"))


def sniff(
    content: bytes,
    name: str,
    layout: Layout,
    sep: str | None,
    header: bool | None,
    fallback: str | None = None,
) -> Dialect:
    """Works out the dialect of UTF-8 content.

    Args:
        content: The whole file.
        name: What to call the file in messages.
        layout: Recognises the header.
        sep: The separator, if the user gave it.
        header: Whether there is a header, if the user said so.
        fallback: The separator of a file with no header. ``None`` detects it.
    """
    start, first = 0, 1
    if declared := re.match(rb'"?sep=([^\n"])"?[,;\t]*\n', content, re.I):  # Excel's first line
        sep, start, first = sep or declared[1].decode(), declared.end(), 2
    lines = _sample(content, start, first)
    if not lines:
        return Dialect(sep or "\t", None, 1, len(content), first, [])

    # However long, a block of comments at the top says nothing about the rows.
    top = next((at for at, line in enumerate(lines) if not _is_marked(line)), 0)
    if header is not False:
        best = None
        for candidate in [sep] if sep else SEPARATORS:
            found = _find_header(lines, top, candidate, layout)
            if found and (best is None or found.width > best.width):
                best = found
        if best:
            return best
    sep = sep or fallback or _detect_separator(lines[top:], name)
    width = _usual_width(lines[top:], sep)[0]
    # `#12` may be an id, but then its row is as wide as the others.
    while top and (len(cells := _split(lines[0].text, sep)) != width or is_comment(cells[0])):
        if header and top == 1 and len(cells) == width:
            break
        start, first, lines, top = lines[0].end, lines[0].number + 1, lines[1:], top - 1
    if header:
        full = (line for line in lines if sum(map(bool, _split(line.text, sep))) >= width - 1)
        line = next((line for line in full if len(_split(line.text, sep)) >= width), lines[0])
        return _below(line, lines, sep)
    return Dialect(sep, None, width, start, first, [])


def uses_quotes(content: bytes, dialect: Dialect, name: str) -> bool:
    """Tells whether double quotes enclose fields, or are part of the text.

    A parser would read on past an unclosed quote and swallow rows, so all are checked first.
    """
    if content.find(b'"', dialect.start) < 0:
        return False
    ends = b"[%s\n]" % (b" \t" if dialect.sep == " " else re.escape(dialect.sep.encode()))
    field = re.compile(ends + rb' *"(?:[^"]*(?:""[^"]*)*" *(?=' + ends + rb"|\Z)|())")
    body = b"\n" + content[dialect.start :]
    quoted = 0
    stray = None
    for match in field.finditer(body):
        if match.lastindex is None:
            quoted += 1
        elif stray is None:
            stray = match
    if stray is None:
        return True
    if dialect.sep in "\t " and not quoted:
        return False
    line = dialect.line + body.count(b"\n", 1, stray.end())
    text = body[stray.end() - 1 : stray.end() + 40].partition(b"\n")[0].decode(errors="ignore")
    raise ValueError(
        f"{name}, line {line}: the quote that opens {text!r} is not closed at the end of its "
        'field; enclose the whole field in quotes and double ("") those inside it'
    )


def _sample(content: bytes, start: int, number: int) -> list[_Line]:
    lines: list[_Line] = []
    unmarked = 0
    stop = content.find(b"\n", start + _SAMPLE_BYTES) + 1 or len(content)
    filled = _RECORD.finditer(content, start, stop)
    for match in (match for match in filled if match[0].strip(b" \t,;|")):
        number += content.count(b"\n", start, match.start())
        start = match.start()
        text = match[0][:100_000].decode(errors="ignore").replace("\n", " ")
        lines.append(_Line(number, match.end() + 1, text))
        unmarked += not _is_marked(lines[-1])
        if unmarked == _SAMPLE_LINES or len(lines) == _COMMENT_LINES:
            break
    return lines


def _is_marked(line: _Line) -> bool:
    return line.text.lstrip('"').startswith(COMMENT_MARKS)


def _split(text: str, sep: str) -> list[str]:
    if sep == " ":
        text = text.replace("\t", " ").strip()
    return [clean(cell) for cell in next(csv.reader([text], delimiter=sep, skipinitialspace=True))]


def _find_header(lines: list[_Line], top: int, sep: str, layout: Layout) -> Dialect | None:
    found = None
    for line in lines[max(top - _HEADER_LINES, 0) : top + _HEADER_LINES]:
        text = re.sub(r"^#+ ?", "", line.text)
        cells = _split(text, sep)
        # Above rows of its own width, a comment that lists column names is their header.
        listed = text != line.text and len(cells) > 1 and _are_names(cells)
        if not (layout.is_header(cells) or listed):
            continue
        # A title can hold the words of a header, but is not as wide as the rows below it.
        below = [other for other in lines if other.number > line.number]
        width = _usual_width(below, sep)[0] if below else len(cells)
        if sep == " " and (width != len(cells) or any(mark in text for mark in "\t,;|")):
            continue
        dialect = _below(_Line(line.number, line.end, text), lines, sep)
        if width == len(cells):
            return dialect
        if found is None and (width > 1 or len(cells) == 1) and text == line.text:
            found = dialect
    return found


def _are_names(cells: list[str]) -> bool:
    return 2 * sum(is_column_name(cell) for cell in cells[:100]) > len(cells[:100]) + 1


def _below(header: _Line, lines: list[_Line], sep: str) -> Dialect:
    cells = _split(header.text, sep)
    above = [(line.number, _split(line.text, sep)) for line in lines if line.number < header.number]
    return Dialect(sep, cells, len(cells), header.end, header.number + 1, above)


def _usual_width(lines: list[_Line], sep: str) -> tuple[int, float]:
    """Returns the commonest number of fields, and the share of lines that have it."""
    rows = [_split(line.text, sep) for line in lines]
    rows = [row for row in rows if row and not is_comment(row[0])] or rows
    counts = Counter(map(len, rows))
    width = max(counts, key=lambda width: (counts[width], -abs(width - 3)))
    return width, counts[width] / len(rows)


def _detect_separator(lines: list[_Line], name: str) -> str:
    fits = {sep: _usual_width(lines, sep) for sep in SEPARATORS}
    fits = {sep: fit for sep, fit in fits.items() if fit[0] > 1}
    if "\t" in fits or not fits:
        return "\t"
    # Blanks separate only when nothing else does, since names are full of them.
    merit = {sep: (width >= 3, share) for sep, (width, share) in fits.items() if sep != " "}
    if not merit:
        return " "
    best = [sep for sep in merit if merit[sep] == max(merit.values())]
    if len(best) > 1:
        raise ValueError(
            f"{name}, line {lines[0].number}: both {best[0]!r} and {best[1]!r} could separate the "
            "columns; add a header row, or name the separator with sep= (--sep)"
        )
    return best[0]
