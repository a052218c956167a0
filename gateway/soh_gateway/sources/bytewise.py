"""Text as numpy bytes: pieces of one width as rows, the check of their form, and their digits."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from soh_gateway.core.frames import Bytes

Places: TypeAlias = NDArray[np.intp]
Words: TypeAlias = NDArray[np.uint64]  # eight characters each, the first in the lowest byte

WORD = np.dtype("<u8")
_LAST_BYTES = np.array([2**64 - 2 ** (64 - 8 * count) for count in range(9)], np.uint64)
_TILE_ROWS, _SLICE_BYTES = 256, 1 << 18  # numpy is quick on long rows, and on arrays that stay in the cache


def each_byte(value: int) -> np.uint64:
    """A word with this value in all its bytes."""
    return np.uint64(value * 0x0101_0101_0101_0101)


def last_bytes(counts: Places) -> Words:
    """Masks for so many characters at the end of a word. A count may be under 0 or over 8."""
    return _LAST_BYTES.take(counts, mode="clip")


def at_every_byte(text: Bytes, kind: str | np.dtype[Any]) -> NDArray[Any]:
    """A view with an item that begins at each byte. Index it; `take` would copy all of it first."""
    return np.ndarray(len(text) - np.dtype(kind).itemsize + 1, kind, text.data, strides=(1,))


def gather(text: Bytes, starts: Places, width: int) -> Bytes:
    """A row for each start, of `width` bytes and those that fill its last word."""
    width += -width % 8
    rows: Bytes = at_every_byte(text, f"V{width}")[starts].view(np.uint8)
    return rows.reshape(-1, width)


def word_value(digits: Words) -> Words:
    """The number that the low halves of the eight bytes spell. The argument is used up."""
    digits &= each_byte(0x0F)
    for mask, bits, factor in ((0x00FF_00FF_00FF_00FF, 8, 10), (0x0000_FFFF_0000_FFFF, 16, 100), (0, 32, 10_000)):
        digits *= np.uint64(factor << bits | 1)
        digits >>= np.uint64(bits)
        if mask:
            digits &= np.uint64(mask)
    return digits


def decimal(rows: Bytes, start: int, stop: int) -> Words:
    """The number in some columns of gathered rows: 1 to 19 digits."""
    count = min(stop - start, 8)
    first = min(stop - count, rows.shape[1] - 8)
    words = rows[:, first : first + 8].view(WORD)[:, 0]
    if before := stop - count - first:
        words = words >> np.uint64(8 * before)
    value = word_value(words << np.uint64(64 - 8 * count))
    if stop - start > 8:
        value += decimal(rows, start, stop - 8) * np.uint64(10**8)
    return value


class Template:
    """What each column of a row may hold: a range of characters and, in the `hex_columns`, also A to F."""

    def __init__(self, lowest: bytes, highest: bytes, hex_columns: Sequence[int] = ()) -> None:
        spare = -len(lowest) % 8
        low, high = (np.frombuffer(ends, np.uint8) for ends in (lowest + bytes(spare), highest + b"\xff" * spare))
        letters = np.zeros_like(low)
        letters[list(hex_columns)] = 6
        self._tiles = np.tile([low, high - low, letters], _TILE_ROWS)
        self._has_hex = bool(hex_columns)

    def misfits(self, rows: Bytes) -> Places:
        """The gathered rows that do not fit."""
        step = max(_SLICE_BYTES // self._tiles.shape[1], 1) * _TILE_ROWS
        tiled = len(rows) // _TILE_ROWS * _TILE_ROWS
        wrong = np.empty(rows.shape, bool)
        for start in range(0, tiled, step):
            part = slice(start, min(start + step, tiled))
            self._check(rows[part], self._tiles, wrong[part])
        if tiled < len(rows):
            self._check(rows[tiled:], self._tiles[:, : rows[tiled:].size], wrong[tiled:])
        if not wrong.any():
            return np.empty(0, np.intp)
        places = (wrong.view(WORD).ravel() != 0).nonzero()[0] // (rows.shape[1] // 8)
        return np.delete(places, (places[1:] == places[:-1]).nonzero()[0])

    def _check(self, rows: Bytes, columns: Bytes, wrong: NDArray[np.bool_]) -> None:
        rows, wrong = rows.reshape(-1, columns.shape[1]), wrong.reshape(-1, columns.shape[1])
        above = rows - columns[0]
        np.greater(above, columns[1], out=wrong)
        if self._has_hex:
            np.bitwise_or(rows, 0x20, out=above)
            above -= ord("a")
            wrong &= above >= columns[2]
