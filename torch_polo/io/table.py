"""Tables of text from delimited files, Parquet files and data frames."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torch_polo.files import to_utf8
from torch_polo.io.column import Column, clean
from torch_polo.io.dialect import Dialect, is_comment, sniff, uses_quotes
from torch_polo.io.layouts import Layout
from torch_polo.io.options import ReadOptions

_BLOCK_BYTES = 2**25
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
        count = np.full(len(self), len(self.columns), np.int32)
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
    content = to_utf8(content, name, options.encoding)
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
    comments = first.where(is_comment)
    if (marked := first.where(lambda cell: cell.startswith("#"))).any() and dialect.width > 1:
        comments |= marked & (table.filled() == 1)
    table = table.skip(comments, "a comment")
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
        repeats &= column.where(_equal_to(cell))
        if not repeats.any():
            break
    return repeats


def _equal_to(cell: str) -> Callable[[str], bool]:
    return lambda value: value == cell


def _parse_rows(content: bytes, dialect: Dialect, name: str) -> Table:
    """Parses block by block, which bounds the parser's memory. Every line becomes a row."""
    quoted = uses_quotes(content, dialect, name)
    blocks: list[list[tuple[np.ndarray, list[str]]]] = []
    lines = [np.empty(0, np.int64)]
    start, line, width, size = dialect.start, dialect.line, dialect.width, _BLOCK_BYTES
    while start < len(content):
        end = content.find(b"\n", start + size) + 1 or len(content)
        try:
            block = _parse_block(memoryview(content)[start:end], dialect.sep, width, quoted)
        except pd.errors.ParserError as error:
            wide = re.search(r"in line (\d+), saw (\d+)", str(error))
            if wide and int(wide[2]) <= dialect.width + _SPARE_FIELDS:
                width = int(wide[2])
            elif wide:
                raise ValueError(
                    f"{name}, line {line + int(wide[1]) - 2}: {wide[2]} fields, where other rows "
                    f"have {dialect.width}; is a line break missing?"
                ) from None
            elif end < len(content):  # The block ended inside a quoted field.
                size *= 2
            else:
                raise ValueError(f"{name}: cannot parse the table ({error})") from None
            continue
        heights = np.ones(len(block[0][0]), np.int64)
        if quoted and content.count(b"\n", start, end - 1) >= len(heights):
            for codes, values in block:
                heights += np.array([value.count("\n") for value in values])[codes]
        lines.append(line + np.cumsum(heights) - heights)
        blocks.append(block)
        start, line = end, line + int(heights.sum())

    columns = [
        Column.merge(
            (block[at][0], map(clean, block[at][1]))
            if at < len(block)
            else (np.zeros(len(block[0][0]), np.int8), [""])
            for block in blocks
        )
        for at in range(width)
    ]
    return Table(name, dialect.header, columns, np.concatenate(lines), "line", dialect.line - 1)


def _parse_block(
    block: memoryview, sep: str, width: int, quoted: bool
) -> list[tuple[np.ndarray, list[str]]]:
    # pandas takes the width from the first row without checking it, so it gets one of ours.
    pattern = sep.join("?" * width).encode() + b"\n"
    frame = pd.read_csv(
        io.BytesIO(pattern + block),
        sep=r"\s+" if sep == " " else sep,
        engine="c",
        header=None,
        names=range(width),
        dtype="category",
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=quoted,
        quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
        low_memory=False,
    )
    columns = (frame[at].array for at in range(width))
    return [(column.codes[1:], column.categories.tolist()) for column in columns]
