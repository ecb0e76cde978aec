"""Runs a subcommand, and turns what goes wrong into one line and an exit status."""

import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from torch_polo.cli.console import check_outputs, complain
from torch_polo.cli.parser import build_parser

INTERRUPTED = 130
_BROKEN_PIPE = 141
_BAD_INPUT = (ValueError, TypeError, OSError, ImportError, FloatingPointError)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs ``torch-polo`` and returns its exit status.

    Args:
        argv: The arguments, without the program's name. The default is ``sys.argv[1:]``.

    Example:
        >>> main(["--version"])
        torch-polo ...
        0
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        args = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if isinstance(sys.stdout, io.TextIOWrapper) and getattr(args, "csv", None) == "-":
        # The same bytes as in a file, also on Windows, where a pipe has a legacy code page.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")
    with _warnings_in_one_line():
        try:
            check_outputs(args)
            status = import_module(f"torch_polo.cli.{args.command.replace('-', '_')}").run(args)
            if sys.stdout is not None:
                sys.stdout.flush()
            return status or 0
        except KeyboardInterrupt:
            complain("error", "interrupted")
            return INTERRUPTED
        except BrokenPipeError:
            # The reader has gone, as `head` does. Python must not flush again on its way out.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _BROKEN_PIPE
        except Exception as error:
            if args.debug:
                raise
            complain("error", _describe(error))
            return 1


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, _BAD_INPUT):
        return str(error)
    return f"{type(error).__name__}: {error} (--debug shows where)"


@contextmanager
def _warnings_in_one_line() -> Iterator[None]:
    """Changes how warnings look while a command runs. Which of them show is left to the filters."""
    before, warnings.showwarning = warnings.showwarning, _show_warning
    try:
        yield
    finally:
        warnings.showwarning = before


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    complain("warning", message)
