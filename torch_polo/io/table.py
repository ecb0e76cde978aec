"""Tables of text from delimited files, Parquet files and data frames."""

import csv
import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torch_polo.files import to_utf8
from torch_polo.io.column import Column, clean
from torch_polo.io.dialect import Dialect, is_comment, sniff, uses_quotes
from torch_polo.io.layouts import Layout
from torch_polo.io.options import ReadOptions
from torch_polo.io.plain import split_plain

_BLOCK_BYTES = 2**21
_SPARE_FIELDS = 64


@dataclass(frozen=True)
class Table:
    """Rows of trimmed text that remember where they came from."""

    name: str
    header: list[str] | None
    columns: list[Column]
    lines: np.ndarray  # [num_rows] the line of each row, or its position in a frame
    unit: str = "line"
    header_line: int = 1

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int | None = None) -> str:
        """Names a row, or else the top of the table, for a message."""
        if row is not None:
            return f"{self.name}, {self.unit} {self.lines[row]}"
        if self.unit != "line":
            return self.name
        return self.where(0) if not self.header and len(self) else self._at_header()

    def row(self, row: int) -> list[str]:
        cells = [column[row] for column in self.columns]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def show(self, row: int) -> str:
        text = repr(self.row(row))
        return text if len(text) <= 120 else text[:117] + "..."

    def without(self, rows: np.ndarray) -> "Table":
        if not rows.any():
            return self
        keep = np.flatnonzero(~rows)
        columns = [column.take(keep) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[keep])

    def skip(self, rows: np.ndarray, reason: str) -> "Table":
        """Leaves out the rows of a mask, with one warning for all of them."""
        if rows.any():
            first = int(rows.argmax())
            others = f" and {rows.sum() - 1:,} more like it" if rows.sum() > 1 else ""
            warnings.warn(
                f"{self.where(first)}: skipped {self.show(first)}{others}: {reason}", stacklevel=2
            )
        return self.without(rows)

    def refuse(self, rows: np.ndarray, cause: str, fix: str, options: ReadOptions) -> "Table":
        """Stops at the first row of a mask, unless the user chose to skip bad rows."""
        if options.skip_bad_rows or not rows.any():
            return self.skip(rows, cause)
        first = int(rows.argmax())
        others = f" ({rows.sum():,} such rows in all)" if rows.sum() > 1 else ""
        raise ValueError(
            f"{self.where(first)}: {cause} in {self.show(first)}{others}; {fix}, "
            "or skip such rows with skip_bad_rows=True (--skip-bad-rows)"
        )

    def filled(self) -> np.ndarray:
        """Returns the number of cells that hold text in each row."""
        count = np.full(len(self), len(self.columns), np.min_scalar_type(len(self.columns)))
        for column in self.columns:
            count -= column.is_empty()
        return count

    def _at_header(self) -> str:
        return f"{self.name}, line {self.header_line}"


def parse_table(
    content: bytes, name: str, layout: Layout, options: ReadOptions, fallback: str | None = None
) -> Table:
    """Parses Parquet or delimited text. ``fallback`` is the separator of text with no header."""
    if content.startswith(b"PAR1") and b"\0" in content[:4096]:
        return frame_table(_read_parquet(content, name), name)
    return parse_text(to_utf8(content, name, options.encoding), name, layout, options, fallback)


def parse_text(
    content: bytes, name: str, layout: Layout, options: ReadOptions, fallback: str | None = None
) -> Table:
    """Parses delimited text that is already UTF-8."""
    if re.match(rb'\s*(\{\s*"|\[\s*[\[{]|<\?xml|<!DOCTYPE|<html)', content[:200], re.I):
        raise ValueError(f"{name} holds JSON, XML or HTML, not a table; export it as CSV or TSV")
    if content.startswith(b"version https://git-lfs"):
        raise ValueError(f"{name} is a Git LFS pointer, not the data; fetch it with `git lfs pull`")
    dialect = sniff(content, name, layout, options.sep, options.header, fallback)
    _check_above_header(dialect, name)
    table = _parse_rows(content, dialect, name)
    table = table.without(table.filled() == 0)
    if not len(table):
        return replace(table, columns=table.columns[: dialect.width])

    first = table.columns[0]
    if (marked := first.where(lambda cell: cell.startswith(("#", "`")))).any():
        alone = (table.filled() == 1) & (dialect.width > 1)
        table = table.skip(first.where(is_comment) | (marked & alone), "a comment")
    if dialect.header:
        table = table.without(_repeats_header(table, dialect.header))

    overlong = np.zeros(len(table), bool)
    for column in table.columns[dialect.width :]:
        overlong |= ~column.is_empty()
    model = "the header has" if dialect.header else "most rows have"
    cause = f"more fields than the {dialect.width} that {model}"
    table = table.refuse(overlong, cause, f"quote any field that holds {dialect.sep!r}", options)
    return replace(table, columns=table.columns[: dialect.width])


def frame_table(frame: pd.DataFrame, name: str = "the data frame") -> Table:
    """Converts a data frame. Column labels that are all numbers mean that it has no header."""
    labelled = not all(str(label).isdigit() for label in frame.columns)
    header = [clean(str(label)) for label in frame.columns] if labelled else None
    columns = [Column.from_series(frame.iloc[:, at]) for at in range(frame.shape[1])]
    table = Table(name, header, columns, np.arange(len(frame)), unit="row")
    return table.without(table.filled() == 0)


def drop_title(table: Table, needed: int) -> Table:
    """Removes the empty columns, and the lines at the top that hold one cell, of a bare table."""
    used = [column for column in table.columns if not column.is_empty().all()]
    table = replace(table, columns=used or table.columns)
    narrow = table.filled() < min(needed, 2)
    if table.unit != "line" or narrow.all():
        return table
    return table.skip(np.logical_and.accumulate(narrow), "a title")


def _read_parquet(content: bytes, name: str) -> pd.DataFrame:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise ImportError(
            f"{name} is a Parquet file, which needs pyarrow: pip install 'torch-polo[parquet]'"
        ) from None
    try:
        table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content)).read()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{name}: the Parquet file is damaged or cut short ({error})") from None
    frame = table.to_pandas(integer_object_nulls=True)
    return frame.reset_index(drop=not any(frame.index.names))


def _check_above_header(dialect: Dialect, name: str) -> None:
    width = sum(map(bool, dialect.header or ()))
    rows = [
        (line, cells)
        for line, cells in dialect.above
        if sum(map(bool, cells)) >= min(width, 3) and not cells[0].startswith("#")
    ]
    if len(rows) > 2:
        raise ValueError(
            f"{name}, line {dialect.line - 1}: this looks like the header, but {len(rows)} rows "
            "stand above it; move it to the top, or say that it is data with header=False "
            "(--no-header)"
        )
    for line, cells in rows:
        warnings.warn(f"{name}, line {line}: skipped {cells}: above the header", stacklevel=2)


def _repeats_header(table: Table, header: Sequence[str]) -> np.ndarray:
    repeats = np.ones(len(table), bool)
    for column, cell in zip(table.columns, header):
        repeats &= column.equals(cell)
        if not repeats.any():
            break
    return repeats


def _parse_rows(content: bytes, dialect: Dialect, name: str) -> Table:
    """Makes a row of every line, or of several lines that a quoted field joins."""
    quoted = uses_quotes(content, dialect, name)
    parts = None if quoted else split_plain(content, dialect.start, dialect.sep, dialect.width)
    parts = parts or _split_any(content, dialect, name, quoted)
    lines = np.arange(dialect.line, dialect.line + len(parts[0][0]))
    for codes, values in parts if quoted else ():
        if any(breaks := [value.count("\n") for value in values]):
            lines[1:] += np.cumsum(np.array(breaks)[codes[:-1]])
    columns = [Column(codes, values).map(clean) for codes, values in parts]
    return Table(name, dialect.header, columns, lines, "line", dialect.line - 1)


def _split_any(
    content: bytes, dialect: Dialect, name: str, quoted: bool
) -> list[tuple[np.ndarray, list[str]]]:
    """Parses with pandas, in small blocks so that it reuses its memory."""
    blocks = []
    start, width, size = dialect.start, dialect.width, _BLOCK_BYTES
    while start < len(content):
        end = content.find(b"\n", start + size) + 1 or len(content)
        try:
            blocks.append(_parse_block(memoryview(content)[start:end], dialect.sep, width, quoted))
            start = end
        except pd.errors.ParserError as error:
            wide = re.search(r"in line (\d+), saw (\d+)", str(error))
            if wide and int(wide[2]) <= dialect.width + _SPARE_FIELDS:
                width = int(wide[2])
            elif wide:
                line = content.count(b"\n", 0, start) + int(wide[1]) - 1
                raise ValueError(
                    f"{name}, line {line}: {wide[2]} fields, where other rows have "
                    f"{dialect.width}; is a line break missing?"
                ) from None
            elif end < len(content):  # The block ended inside a quoted field.
                size *= 2
            else:
                raise ValueError(f"{name}: cannot parse the table ({error})") from None

    frame = pd.concat(blocks, ignore_index=True) if blocks else pd.DataFrame(columns=range(width))
    del blocks
    # A cell that a narrower block lacks is numbered -1, which becomes the empty string.
    parts = (pd.factorize(frame.pop(at)) for at in range(width))
    return [((codes + 1).astype(np.int32), ["", *distinct.tolist()]) for codes, distinct in parts]


def _parse_block(block: memoryview, sep: str, width: int, quoted: bool) -> pd.DataFrame:
    # A first row of our own fixes the width, which pandas would not check in that row. It also
    # makes every column text, and pandas is several times faster at that than with dtype=str.
    pattern = sep.join("?" * width).encode() + b"\n"
    frame = pd.read_csv(
        io.BytesIO(pattern + block),
        sep=r"\s+" if sep == " " else sep,
        engine="c",
        header=None,
        names=range(width),
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=quoted,
        quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
        low_memory=False,
    )
    return frame.iloc[1:]
