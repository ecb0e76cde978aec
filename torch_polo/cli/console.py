"""Results go to stdout; progress, warnings and errors go to stderr, one line each."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_polo.files import write_csv
from torch_polo.files.printing import printable

if TYPE_CHECKING:
    import pandas as pd

_OUTPUTS = ("out", "csv", "parquet", "report", "svg", "graphml", "checkpoint")
_INPUTS = (
    "model",
    "source",
    "nodes",
    "queries",
    "candidates",
    "heads",
    "tails",
    "test",
    "val",
    "known",
    "false",
    "rules",
    "more",
)


def complain(kind: str, message: object) -> None:
    """Prints an error or a warning."""
    text = " ".join(line.strip() for line in str(message).splitlines())
    _to_stderr(f"torch-polo: {kind}: {text}")


def note(args: Namespace, message: str) -> None:
    """Reports progress, unless the user asked for quiet."""
    if not args.quiet:
        _to_stderr(message)


def _to_stderr(line: str) -> None:
    if sys.stderr is not None:  # or else `print` would mix the line into the results
        print(printable(line), file=sys.stderr)


def show(args: Namespace, text: object, values: Any, frame: "pd.DataFrame | None" = None) -> None:
    """Prints a result as text or as JSON, and writes its CSV where that was asked for."""
    path = getattr(args, "csv", None)
    if path is not None and frame is not None:
        write_csv(frame, sys.stdout if path == "-" else path)
        if path == "-":
            return
        note(args, f"Wrote {path}")
    if args.json:
        print(json.dumps(values, indent=2, allow_nan=False))
    else:
        print(str(text).replace("to_frame() has them all", "--csv and --json have them all"))


def columns(header: Sequence[str], rows: Sequence[Sequence[str | int]]) -> str:
    """Lines up a table, with whole numbers to the right."""
    numeric = [isinstance(cell, int) for cell in rows[0]]
    cells = [[f"{c:,}" if isinstance(c, int) else printable(c) for c in row] for row in rows]
    grid = [list(header), *cells]
    widths = [max(map(len, column)) for column in zip(*grid)]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(row, widths, numeric)
        ).rstrip()
        for row in grid
    )


def check_outputs(args: Namespace) -> None:
    """Refuses an output that cannot be written or would replace an input, before any work."""
    if args.json and getattr(args, "csv", None) == "-":
        raise ValueError("--json and --csv - both write to stdout; give --csv a file name")
    taken = {}
    for option in _INPUTS:
        value = getattr(args, option, None) or []
        for name in value if isinstance(value, list) else [value]:
            taken[Path(name).resolve()] = "an input"
    for option in _OUTPUTS:
        name = getattr(args, option, None)
        if name is None or (option, name) == ("csv", "-"):
            continue
        path = Path(name)
        if path.is_dir():
            raise ValueError(f"--{option} {name}: this is a folder; give a file name")
        if not path.parent.is_dir():
            raise ValueError(f"--{option} {name}: the folder {path.parent} does not exist")
        if not path.exists() and not os.access(path.parent, os.W_OK):
            raise ValueError(f"--{option} {name}: the folder {path.parent} is not writable")
        if path.exists() and path.resolve().parent in taken and _is_data(path):
            raise ValueError(f"--{option} {name}: this is an input, in its folder; choose another")
        if path.resolve() in taken:
            raise ValueError(f"--{option} {name}: this is {taken[path.resolve()]}; choose another")
        taken[path.resolve()] = f"also --{option}"


def _is_data(path: Path) -> bool:
    """Tells whether a file in a source's folder is read as edges, nodes or a dictionary."""
    from torch_polo.io.folder import file_role  # which imports pandas

    return file_role(path) not in ("harmless", "unknown", "other", "rules")
