"""Reading a file's bytes, unpacked and within the limits."""

import bz2
import difflib
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from torch_polo import limits

_CHUNK_BYTES = 2**20
_DAMAGED = (EOFError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Returns a file's content, unpacking gzip, bzip2, xz or a zip archive of one file.

    The content decides the format, whatever the file is called. The limits on size and on line
    length are checked while reading.

    Args:
        path: The file to read.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "a.gz").write_bytes(gzip.compress(b"edges"))
        ...     read_bytes(Path(folder, "a.gz"))
        b'edges'
    """
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give a file")
    if not path.exists():
        raise FileNotFoundError(f"no such file: {path}{_suggest(path)}")
    with open(path, "rb") as file:
        try:
            return _read_within_limits(_unpack(file, path), path)
        except (OSError, *_DAMAGED) as error:
            if getattr(error, "errno", None) is not None:
                raise
            raise ValueError(
                f"{path}: the compressed data is damaged or cut short ({error}); "
                "download or pack the file again"
            ) from None


def _suggest(path: Path) -> str:
    try:
        close = difflib.get_close_matches(path.name, os.listdir(path.parent), n=1, cutoff=0.75)
    except OSError:
        return ""
    return f"; did you mean {path.with_name(close[0])}?" if close else ""


def _unpack(file: io.BufferedReader, path: Path) -> Any:
    start = file.peek(10)
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", start):
        return bz2.BZ2File(file)
    if start.startswith(b"\xfd7zXZ\x00"):
        return lzma.LZMAFile(file)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _only_member(zipfile.ZipFile(file), path)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        raise ValueError(f"{path}: Zstandard files are not supported; unpack it with `zstd -d`")
    return file


def _only_member(archive: zipfile.ZipFile, path: Path) -> Any:
    names = [
        name
        for name in archive.namelist()
        if not name.endswith(("/", ".DS_Store")) and not name.startswith("__MACOSX/")
    ]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise ValueError(f"{path} is a spreadsheet or an office document; save it as CSV")
    if len(names) != 1:
        raise ValueError(f"{path}: the archive holds {len(names)} files, not one; unpack it first")
    try:
        return archive.open(names[0])
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError(f"{path}: cannot unpack it ({error}); unpack it first") from None


def _read_within_limits(stream: Any, path: Path) -> bytes:
    content = io.BytesIO()
    line_bytes = 0
    # No chunk is longer than a line may be, so only lines that span chunks can be too long.
    while chunk := stream.read(min(_CHUNK_BYTES, limits.MAX_LINE_BYTES)):
        ending = b"\n" if b"\n" in chunk else b"\r"
        first = chunk.find(ending)
        line_bytes += len(chunk) if first < 0 else first
        is_parquet = content.getbuffer()[:4] == b"PAR1"
        if line_bytes > limits.MAX_LINE_BYTES and not is_parquet:
            line = content.getvalue().count(b"\n") + 1
            raise ValueError(
                f"{path}, line {line}: longer than the limit of {limits.MAX_LINE_BYTES:,} bytes "
                "(torch_polo.limits.MAX_LINE_BYTES); is this a text file with line breaks?"
            )
        if first >= 0:
            line_bytes = len(chunk) - 1 - chunk.rfind(ending)
        content.write(chunk)
        if content.tell() > limits.MAX_FILE_BYTES:
            raise ValueError(
                f"{path}: larger than the limit of {limits.MAX_FILE_BYTES:,} bytes once unpacked "
                "(torch_polo.limits.MAX_FILE_BYTES)"
            )
    return content.getvalue()
