"""From a path, a file in an archive or a data frame to a table."""

import json
import os
import re
from collections.abc import Hashable
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from torch_polo.files import Member, read_file, to_utf8
from torch_polo.io.delimited import parse_text
from torch_polo.io.layouts import Layout
from torch_polo.io.options import ReadOptions
from torch_polo.io.table import Table, frame_table
from torch_polo.io.words import is_node_name, is_relation_name

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame
File: TypeAlias = str | os.PathLike[str] | Member

PACKED = (".gz", ".bz2", ".xz", ".zip")


def base_name(file: File) -> tuple[str, str]:
    """Returns a file's stem and suffix in lower case, as they are once it is unpacked."""
    name = Path(Path(file.name if isinstance(file, Member) else file).name.lower())
    if name.suffix in PACKED:
        name = Path(name.stem)
    return name.stem, name.suffix


def load(file: File, sheet: str | None = None) -> tuple[str, bytes]:
    """Returns what to call a file in messages, and its unpacked content."""
    if not isinstance(file, (str, os.PathLike, Member)):
        raise TypeError(f"expected a path or a data frame, not {type(file).__name__}")
    member = file if isinstance(file, Member) else read_file(file, sheet)
    return str(member), member.content


def parse_table(
    content: bytes, name: str, layout: Layout, options: ReadOptions, fallback: str | None = None
) -> Table:
    """Parses Parquet, JSON records or delimited text.

    ``fallback`` is the separator of text with no header.
    """
    if is_parquet(content):
        return frame_table(read_parquet(content, name), name)
    content = to_utf8(content, name, options.encoding)
    if re.match(rb'\s*((#|//|```)[^\n]*\n\s*)*(\[\s*)?\{\s*"', content[:2000]):
        return _parse_records(content.decode(), name)
    return parse_text(content, name, layout, options, fallback)


def is_parquet(content: bytes) -> bool:
    return content.startswith(b"PAR1") and b"\0" in content[:4096]


def read_parquet(content: bytes, name: str) -> pd.DataFrame:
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
    return frame.reset_index(_index_names(frame))


def with_index(frame: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Makes columns of an index that holds nodes or relations, as after ``set_index("head")``."""
    levels, columns = _index_names(frame), list(map(str, frame.columns))
    names = list(map(str, levels))
    completes = layout.is_header(names + columns) and not layout.is_header(columns)
    # A number is the name that `read_csv(header=None, index_col=0)` gives.
    telling = any(is_node_name(n) or is_relation_name(n) or n.isdigit() for n in names)
    return frame.reset_index(levels) if (completes or telling) and not layout.by_position else frame


def _index_names(frame: pd.DataFrame) -> list[Hashable]:
    return [name for name in frame.index.names if name is not None and name not in frame.columns]


def _parse_records(text: str, name: str) -> Table:
    """Parses a JSON object a line, or one array of objects. Numbers keep their spelling."""
    is_array = text.lstrip().startswith("[")
    decoder = json.JSONDecoder(parse_int=str, parse_float=str)
    records = []
    lines: list[int] = []
    for number, line in enumerate([text] if is_array else text.split("\n"), 1):
        if not line.strip() or line.lstrip().startswith(("#", "//", "```")):
            continue
        try:
            value = decoder.decode(line)
            if "\\u" in line:  # Half of a surrogate pair could not be printed or saved.
                json.dumps(value, ensure_ascii=False).encode()
        except (ValueError, RecursionError) as error:
            raise ValueError(
                f"{name}, line {number + getattr(error, 'lineno', 1) - 1}: not a whole JSON record "
                f"({getattr(error, 'msg', 'unreadable text')}); write one object a line, or CSV"
            ) from None
        for record in value if is_array else [value]:
            if not isinstance(record, dict) or _is_document(record):
                raise ValueError(
                    f"{name}, line {number}: expected a flat JSON object for each row, such as "
                    '{"subject": "a", "predicate": "r", "object": "b"}; or export it as CSV'
                )
            records.append(record)
            lines.append(len(lines) if is_array else number)
    frame = pd.DataFrame(records, dtype=object)
    return frame_table(frame, name, np.array(lines), "record" if is_array else "line")


def _is_document(record: dict[str, object]) -> bool:
    """Tells whether an object is no row, but a whole table, or a graph as NetworkX writes one."""
    nested = {key for key, value in record.items() if isinstance(value, (list, dict))}
    return bool(nested) and (nested == record.keys() or "nodes" in nested)
