"""CSV that is safe to open in a spreadsheet."""

import os
import re
from typing import IO, TYPE_CHECKING, Any

from torch_polo.files.atomic import atomic_write

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")


def write_csv(frame: "pd.DataFrame", path_or_stream: str | os.PathLike[str] | IO[str]) -> None:
    """Writes a table as UTF-8 CSV, without its index.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.

    Args:
        frame: The table.
        path_or_stream: A file, which is replaced atomically, or an open text stream.

    Example:
        >>> import sys
        >>> import pandas as pd
        >>> write_csv(pd.DataFrame({"name": ["=1+1"], "score": [-0.5]}), sys.stdout)
        name,score
        '=1+1,-0.5
    """
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_as_text))
    safe.columns = [_as_text(column) for column in frame.columns]
    if isinstance(path_or_stream, (str, os.PathLike)):
        with atomic_write(path_or_stream) as temporary:
            safe.to_csv(temporary, index=False, lineterminator="\n", compression=None)
    else:
        safe.to_csv(path_or_stream, index=False, lineterminator="\n")


def _as_text(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    # The csv module quotes only its own line ending, so a bare CR would start a new row.
    text = value.replace("\r\n", "\n").replace("\r", "\n")
    return "'" + text if _FORMULA.match(value) and not _NUMBER.fullmatch(value) else text
