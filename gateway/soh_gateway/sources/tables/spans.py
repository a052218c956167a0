"""A column's cells as places in a block of text. Plain numbers are read from there without making strings."""

import functools
from collections.abc import Iterator, Sequence
from typing import overload

import numpy as np

from soh_gateway.api.frames import Bytes
from soh_gateway.api.samples import Bools, Floats
from soh_gateway.sources.logs.bytewise import WORD, Places, Words, at_every_byte, each_byte, last_bytes, word_value
from soh_gateway.sources.logs.textblocks import TextBlock

_MOST_CHARACTERS, _EXACT = 16, 2**53  # a whole number below that, over a power of ten, rounds as its text does
_POWERS = np.array([10**count for count in range(_MOST_CHARACTERS + 1)], float)


class Spans(Sequence[str]):
    """Cell `row` is the text from `starts[row]` up to `stops[row]`."""

    def __init__(self, block: TextBlock, starts: Places, stops: Places) -> None:
        self._data, self.text, self.starts, self.stops = block.data, block.text, starts, stops

    def __len__(self) -> int:
        return len(self.starts)

    @overload
    def __getitem__(self, row: int) -> str: ...
    @overload
    def __getitem__(self, row: slice) -> list[str]: ...
    def __getitem__(self, row: int | slice) -> str | list[str]:
        if isinstance(row, slice):
            return self._strings[row]
        return self._data[self.starts[row] : self.stops[row]].decode(errors="replace")

    def __iter__(self) -> Iterator[str]:
        return iter(self._strings)

    @functools.cached_property
    def _strings(self) -> list[str]:
        sizes = self.stops - self.starts + 1
        ends = sizes.cumsum()
        joined: Bytes = self.text[np.arange(ends[-1]) + (self.stops + 1 - ends).repeat(sizes)]
        joined[ends - 1] = ord("\n")
        return joined[:-1].tobytes().decode(errors="replace").split("\n")

    def characters(self, place: int) -> Bytes:
        """That of each cell, or a zero where it is shorter."""
        found: Bytes = self.text.take(self.starts + place) * (self.stops - self.starts > place)
        return found

    def decimals(self, mark: str) -> tuple[Floats, Bytes, Bools]:
        """Each cell's value, the number of its digits after the `mark`, and whether it is as plain as -12.5.

        The first two mean nothing for a cell that is not.
        """
        is_negative = self.text.take(self.starts) == ord("-")
        sizes = self.stops - self.starts - is_negative
        words = at_every_byte(self.text, WORD)
        number, places, marks, is_plain = _eight(words[self.stops - 8], sizes, mark)
        if sizes.max() > 8:
            higher, more, other_marks, is_also_plain = _eight(words[self.stops - 16], sizes - 8, mark)
            number += higher * np.where(marks, np.uint64(10**7), np.uint64(10**8))
            places += (more + 8) * other_marks
            marks += other_marks
            is_plain &= is_also_plain & (sizes <= _MOST_CHARACTERS) & (number < _EXACT)
        is_plain &= (marks <= 1) & (sizes > marks)
        values = number.view(np.int64).astype(float)
        values /= _POWERS.take(places if places.min() < places.max() else places[0], mode="clip")
        if is_negative.any():
            values.view(np.uint64)[:] |= is_negative.astype(np.uint64) << np.uint64(63)
        return values, places, is_plain


def _eight(words: Words, sizes: Places, mark: str) -> tuple[Words, Bytes, Bytes, Bools]:
    """Of the last `sizes` characters: their number, its digits after a mark, the marks, and whether that is all."""
    words ^= each_byte(ord("0"))
    words &= last_bytes(sizes)
    characters = words.view(np.uint8)
    is_mark = characters == ord(mark) ^ ord("0")
    characters *= (~is_mark).view(np.uint8)
    is_plain = (characters > 9).view(WORD) == 0
    marks = is_mark.view(WORD)
    if (marks == marks[0]).all():
        marks = marks[:1]
    before = marks - (marks != 0)
    words += (words & before) * np.uint64(255)  # moves the digits before the mark up by one byte, into its place
    count = np.bitwise_count(marks)
    places = (7 - (np.bitwise_count(before) >> 3)) * (count > 0)
    if len(marks) < len(words):
        places, count = places.repeat(len(words)), count.repeat(len(words))
    return word_value(words), places, count, is_plain


def split(block: TextBlock, separator: str) -> tuple[Places, Places] | None:
    """The starts and the stops of the cells, as `csv` finds them, column by column.

    None unless all lines are whole and have as many cells, and quotation marks only enclose whole, plain cells.
    """
    first, stop = block.bounds[0], block.bounds[-1]
    text, whole = block.text[first:stop], block.text
    stops = ((text == ord(separator)) | (text == ord("\n"))).nonzero()[0]
    if text[-1] != ord("\n") or len(stops) % len(block):
        return None
    stops = np.add(stops.reshape(len(block), -1).T, first, order="C")
    if (stops[-1] + 1 != block.bounds[1:]).any():
        return None
    starts = np.empty_like(stops)
    starts[0] = block.bounds[:-1]
    np.add(stops[:-1], 1, out=starts[1:])
    stops[-1] -= whole.take(stops[-1] - 1) == ord("\r")
    if block.data.find(b" ", first, stop) >= 0:
        for column in starts:
            while (is_space := whole.take(column) == ord(" ")).any():
                column += is_space
    if block.data.find(b'"', first, stop) >= 0:
        is_quoted = (whole.take(starts) == ord('"')) & (whole.take(stops - 1) == ord('"')) & (stops - starts > 1)
        if 2 * np.count_nonzero(is_quoted) != np.count_nonzero(text == ord('"')):
            return None
        starts += is_quoted
        stops -= is_quoted
    return starts, stops
