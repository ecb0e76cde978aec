"""Downloads that are checked before they are kept."""

import hashlib
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

from torch_polo.files import atomic_write
from torch_polo.limits import MAX_FILE_BYTES

_TIMEOUT_SECONDS = 60


def download(url: str, path: Path, sha256: str, max_bytes: int = MAX_FILE_BYTES) -> None:
    """Saves `url` as `path`, which appears only if the content is complete and as expected.

    Args:
        url: The address. The certificate of an `https` one is verified.
        path: The file to write.
        sha256: The content's SHA-256 in hexadecimal.
        max_bytes: The size past which the content cannot be the right one.
    """
    digest, size = hashlib.sha256(), 0
    advice = f"try again, or fetch the file yourself and save it as {path}"
    with atomic_write(path) as temporary:
        try:
            with urlopen(url, timeout=_TIMEOUT_SECONDS) as response, temporary.open("wb") as file:
                while size <= max_bytes and (chunk := response.read(1 << 20)):
                    size += len(chunk)
                    digest.update(chunk)
                    file.write(chunk)
        except (OSError, HTTPException) as error:
            raise OSError(f"cannot download {url} ({error}); {advice}") from error
        if digest.hexdigest() != sha256:
            raise ValueError(
                f"the download of {url} has the SHA-256 {digest.hexdigest()}, not {sha256}, "
                f"so it was discarded; {advice}"
            )
