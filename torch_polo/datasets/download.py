"""Downloads that are checked before they are kept."""

import hashlib
import time
from http.client import HTTPException, IncompleteRead
from pathlib import Path
from ssl import SSLEOFError
from urllib.error import HTTPError, URLError
from urllib.request import urlopen

from torch_polo.files import atomic_write
from torch_polo.limits import MAX_FILE_BYTES

_TIMEOUT_SECONDS = 60
_PAUSES = (0.5, 2.0)  # seconds before the second and the third attempt


def download(url: str, path: Path, sha256: str, max_bytes: int = MAX_FILE_BYTES) -> None:
    """Saves `url` as `path`, which appears only if the content is complete and as expected.

    A transfer that is cut short, or that the server fails, is tried three times in all.

    Args:
        url: The address. The certificate of an `https` one is verified.
        path: The file to write.
        sha256: The content's SHA-256 in hexadecimal.
        max_bytes: The size past which the content cannot be the right one.
    """
    advice = f"try again, or fetch the file yourself and save it as {path}"
    with atomic_write(path) as temporary:
        for pause in (*_PAUSES, None):
            try:
                digest, may_be_cut = _fetch(url, temporary, max_bytes)
                if digest == sha256 or not may_be_cut or pause is None:
                    break
            except (OSError, HTTPException) as error:
                if pause is None or not _may_pass(error):
                    raise OSError(f"cannot download {url} ({_cause(error)}); {advice}") from error
            time.sleep(pause)
        if digest != sha256:
            raise ValueError(
                f"the download of {url} has the SHA-256 {digest}, not {sha256}, "
                f"so it was discarded; {advice}"
            )


def _fetch(url: str, path: Path, max_bytes: int) -> tuple[str, bool]:
    """Returns the SHA-256 of what arrived, and whether a cut would have gone unnoticed."""
    digest, size = hashlib.sha256(), 0
    with urlopen(url, timeout=_TIMEOUT_SECONDS) as response, path.open("wb") as file:
        length = response.headers.get("Content-Length", "")
        while size <= max_bytes and (chunk := response.read(1 << 20)):
            size += len(chunk)
            digest.update(chunk)
            file.write(chunk)
    if size > max_bytes:
        return digest.hexdigest(), False
    if length.isdecimal() and size < int(length):
        raise ConnectionError(f"it was cut off after {size:,} of {int(length):,} bytes")
    return digest.hexdigest(), not length.isdecimal()


def _may_pass(error: Exception) -> bool:
    """Returns whether another attempt may go better."""
    if isinstance(error, HTTPError):
        return error.code >= 500 or error.code == 429
    cause = error.reason if isinstance(error, URLError) else error
    return isinstance(cause, ConnectionError | TimeoutError | HTTPException | SSLEOFError)


def _cause(error: Exception) -> str:
    return "it was cut off" if isinstance(error, IncompleteRead) else str(error)
