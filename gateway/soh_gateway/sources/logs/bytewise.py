"""Text as numpy bytes: pieces of one width as rows, the check of their form, and their digits."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from soh_gateway.api.frames import Bytes

Places: TypeAlias = NDArray[np.intp]
Words: TypeAlias = NDArray[np.uint64]  # eight characters each, the first in the lowest byte

WORD = np.dtype("<u8")
_LAST_BYTES = np.array([2**64 - 2 ** (64 - 8 * count) for count in range(9)], np.uint64)
SLICE_BYTES = 1 << 17  # numpy is quick on arrays that stay in the cache,
_TILE_ROWS = 256  # and on long rows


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


def word_value(digits: Words, base: int = 10) -> Words:
    """The number that the low halves of the eight bytes spell. The argument is used up."""
    digits &= each_byte(0x0F)
    for mask, count in ((0x00FF_00FF_00FF_00FF, 1), (0x0000_FFFF_0000_FFFF, 2), (0, 4)):
        digits *= np.uint64(base**count << 8 * count | 1)
        digits >>= np.uint64(8 * count)
        if mask:
            digits &= np.uint64(mask)
    return digits


def _word(rows: Bytes, start: int, stop: int) -> Words:
    """Up to eight columns of gathered rows, with zeros before them."""
    first = min(start, rows.shape[1] - 8)
    words: Words = rows[:, first : first + 8].view(WORD)[:, 0]
    if start > first:
        words = words >> np.uint64(8 * (start - first))
    return words << np.uint64(64 - 8 * (stop - start))


def decimal(rows: Bytes, start: int, stop: int) -> Words:
    """The number in some columns of gathered rows: 1 to 19 digits."""
    value = word_value(_word(rows, max(start, stop - 8), stop))
    if stop - start > 8:
        value += decimal(rows, start, stop - 8) * np.uint64(10**8)
    return value


def hexadecimal(rows: Bytes, start: int, stop: int) -> Words:
    """The same for 1 to 8 hex digits. A letter has bit 6 set, and its low half is 9 short of its value."""
    words = _word(rows, start, stop)
    words += (words >> np.uint64(6) & each_byte(1)) * np.uint64(9)
    return word_value(words, 16)


class Template:
    """What each column of a row may hold: a range of characters and, in the `hex_columns`, also A to F."""

    def __init__(self, lowest: bytes, highest: bytes, hex_columns: Sequence[int]) -> None:
        spare = -len(lowest) % 8
        low, high = (np.frombuffer(ends, np.uint8) for ends in (lowest + bytes(spare), highest + b"\xff" * spare))
        letters = np.zeros_like(low)
        letters[list(hex_columns)] = 6
        self._tiles = np.tile([low, high - low, letters], _TILE_ROWS)

    def misfits(self, rows: Bytes) -> Places:
        """The gathered rows that do not fit."""
        step = max(SLICE_BYTES // self._tiles.shape[1], 1) * _TILE_ROWS
        cuts = sorted({*range(0, len(rows), step), len(rows) - len(rows) % _TILE_ROWS, len(rows)})
        words = []
        for start, stop in pairwise(cuts):
            if (wrong := self._wrong(rows[start:stop])).any():
                words.append((wrong.view(WORD).ravel() != 0).nonzero()[0] + start * (rows.shape[1] // 8))
        if not words:
            return np.empty(0, np.intp)
        places = np.concatenate(words) // (rows.shape[1] // 8)
        return np.delete(places, (places[1:] == places[:-1]).nonzero()[0])

    def _wrong(self, rows: Bytes) -> NDArray[np.bool_]:
        """For whole tiles of rows, or less than one."""
        lowest, spans, letters = self._tiles[:, : rows.size]
        rows = rows.reshape(-1, len(lowest))
        above = rows - lowest
        wrong: NDArray[np.bool_] = above > spans
        np.bitwise_or(rows, 0x20, out=above)
        above -= ord("a")
        wrong &= above >= letters
        return wrong
