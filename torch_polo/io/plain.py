"""A fast path for tables with no quotes and the same number of short fields on every line.

Most large edge files are of this kind. Their fields go straight from bytes to codes, so no string
is made for each cell, which is most of what a general parser spends.
"""

from functools import reduce

import numpy as np

_BLOCK_BYTES = 2**20
_MAX_FIELD_BYTES = 256
_SLOTS_PER_VALUE = 32
_MIX = np.uint64(0x9E3779B97F4A7C15)
_NEWLINE = ord("\n")


class _Dictionary:
    """Numbers the distinct fields of one column.

    A field is a row of 8-byte words, padded with zeros. A table of slots remembers one field for
    each hash. Every hit is compared in full, and a miss goes to a Python dict, so collisions cost
    time but never change the result.
    """

    def __init__(self) -> None:
        self.codes: dict[bytes, int] = {b"": 0}
        self.words = np.zeros((1024, 1), np.uint64)  # the field of each code
        self.slots = np.zeros(2**16, np.int32)

    def encode(self, block: bytes, start: np.ndarray, length: np.ndarray) -> np.ndarray:
        self._reserve(0, (int(length.max()) + 7) // 8)
        size = 8 * self.words.shape[1]
        windows = np.ndarray((len(block) - size,), f"V{size}", block, strides=(1,))
        words = windows[start].view(np.uint64).reshape(len(start), -1)
        masks = (np.arange(size) < np.arange(size + 1)[:, None]) * np.uint8(255)
        words &= masks.view(np.uint64).take(length, axis=0)

        slot = self._slot(words)
        codes = self.slots.take(slot)
        rows = self._misses(codes, words)
        while len(rows):
            # One row wins each slot and enters its field; the others then look again.
            wanted = slot[rows]
            self.slots[wanted] = rows
            winners = rows[self.slots.take(wanted) == rows]
            self.slots[slot[winners]] = self._enter(words[winners])
            codes[rows] = found = self.slots.take(wanted)
            rows = rows[self._misses(found, words.take(rows, axis=0))]
        if 4 * len(self.slots) < _SLOTS_PER_VALUE * len(self.codes):
            self._rehash()
        return codes

    def _slot(self, words: np.ndarray) -> np.ndarray:
        mixed = words[:, 0] * _MIX
        for word in words.T[1:]:
            mixed ^= mixed >> np.uint64(32)
            mixed += word
            mixed *= _MIX
        mixed >>= np.uint64(65 - len(self.slots).bit_length())
        return mixed.view(np.int64)

    def _misses(self, codes: np.ndarray, words: np.ndarray) -> np.ndarray:
        differ = self.words.take(codes, axis=0) != words
        return np.flatnonzero(reduce(np.logical_or, differ.T))

    def _enter(self, words: np.ndarray) -> np.ndarray:
        fields = words.view(f"S{8 * words.shape[1]}").ravel().tolist()
        known = self.codes
        codes = np.array([known.setdefault(field, len(known)) for field in fields])
        self._reserve(len(self.codes), 0)
        self.words[codes] = words
        return codes

    def _reserve(self, count: int, width: int) -> None:
        rows, columns = self.words.shape
        if count > rows:
            self.words = np.pad(self.words, ((0, count), (0, 0)))
        if width > columns:
            self.words = np.pad(self.words, ((0, 0), (0, width - columns)))
            self._rehash()

    def _rehash(self) -> None:
        count = len(self.codes)
        self.slots = np.zeros(2 ** max((_SLOTS_PER_VALUE * count).bit_length() - 1, 16), np.int32)
        self.slots[self._slot(self.words[:count])] = np.arange(count)


def split_plain(
    content: bytes, start: int, sep: str, width: int
) -> list[tuple[np.ndarray, list[str]]] | None:
    """Returns the codes and values of each column, or ``None`` if the table is not plain.

    Args:
        content: UTF-8 text with no NUL byte, in which quotes mean nothing.
        start: The offset of the first row.
        sep: The separator.
        width: The number of fields in a row.
    """
    tail = content[-4096:]
    stop = len(content) - len(tail) + len(tail.rstrip(b"\n"))
    if sep == " " or start >= stop:
        return None
    columns = [_Dictionary() for _ in range(width)]
    codes: list[list[np.ndarray]] = [[] for _ in range(width)]
    while start < stop:
        end = content.find(b"\n", start + _BLOCK_BYTES, stop)
        end = stop if end < 0 else end
        block = b"".join([memoryview(content)[start:end], b"\n", bytes(_MAX_FIELD_BYTES)])
        text = np.frombuffer(block, np.uint8)
        breaks = text == _NEWLINE
        ends = np.flatnonzero(breaks | (text == ord(sep)))
        if (
            len(ends) != width * np.count_nonzero(breaks)
            or not breaks[ends[width - 1 :: width]].all()
        ):
            return None
        starts = np.concatenate([[0], ends[:-1] + 1])
        lengths = ends - starts
        if lengths.max() > _MAX_FIELD_BYTES:
            return None
        for at, column in enumerate(columns):
            codes[at].append(column.encode(block, starts[at::width], lengths[at::width]))
        start = end + 1
    return [
        (np.concatenate(parts), b"\n".join(column.codes).decode().split("\n"))
        for parts, column in zip(codes, columns)
    ]
