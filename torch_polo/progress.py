"""Progress bars that leave the process as they found it."""

import sys
from typing import Any

from tqdm.auto import tqdm
from tqdm.std import TqdmDefaultWriteLock


class _Bar(tqdm):
    # tqdm's default lock includes a `multiprocessing.RLock`, and making one fixes the start method
    # of the whole process. Its thread lock alone still keeps our bars and the user's apart.
    _lock = TqdmDefaultWriteLock.th_lock
    monitor_interval = 0  # the monitor is a thread that would outlive the bar


def progress_bar(**tqdm_options: Any) -> tqdm:
    """Return a bar on stderr, which is hidden if the process has none, as under ``pythonw``.

    Args:
        **tqdm_options: The arguments of ``tqdm``, such as ``iterable``, ``total``, ``desc`` and
            ``disable``. By default a bar that goes to a log is redrawn only every ten seconds.

    Example:
        >>> list(progress_bar(iterable=range(3), disable=True))
        [0, 1, 2]
    """
    stream = sys.stderr
    if stream is None or getattr(stream, "closed", False):
        return _Bar(**tqdm_options | {"disable": True})
    watched = "ipykernel" in sys.modules or (hasattr(stream, "isatty") and stream.isatty())
    return _Bar(**{"mininterval": 0.1 if watched else 10.0, "miniters": 1} | tqdm_options)
