"""The sheets of an Excel workbook, as tab-separated text."""

import csv
import datetime
import io
import warnings
from collections.abc import Iterable
from typing import IO


def read_sheets(stream: IO[bytes], name: str) -> list[tuple[str, bytes]]:
    """Returns the title and the UTF-8 text of each sheet that holds any. A row stays a line."""
    try:
        import openpyxl
    except ImportError:
        raise ImportError(
            f"{name} is an Excel workbook, which needs openpyxl: pip install 'torch-polo[excel]'"
        ) from None
    sheets = []
    try:
        for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # Some programs declare too few rows.
            sheets.append((sheet.title, *_as_text(sheet.iter_rows(values_only=True))))
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise ValueError(
            f"{name}: the spreadsheet is damaged or cut short ({error}); save it as CSV, or again"
        ) from None
    for title, _, dates in sheets:
        if dates:
            warnings.warn(
                f"{name}/{title}, line {dates[0]}: a date among text ({len(dates):,} in all); "
                "Excel turns names such as SEPT2 into dates, so check these cells",
                stacklevel=2,
            )
    return [(title, text.encode(errors="replace")) for title, text, _ in sheets if text.strip()]


def _as_text(rows: Iterable[tuple[object, ...]]) -> tuple[str, list[int]]:
    """Returns the text, and the rows of the dates that stand in columns of mostly other values."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    dates: dict[int, list[int]] = {}
    number = 0
    for number, row in enumerate(rows, 1):
        for at, cell in enumerate(row):
            if isinstance(cell, datetime.date):
                dates.setdefault(at, []).append(number)
        cells = [int(c) if isinstance(c, float) and c.is_integer() else c for c in row]
        writer.writerow(cells if any(cell is not None for cell in cells) else ())
    strays = [line for lines in dates.values() if 2 * len(lines) < number for line in lines]
    return text.getvalue(), sorted(strays)
