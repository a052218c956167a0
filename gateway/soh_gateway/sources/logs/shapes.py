"""Reads many lines of a text log at once with numpy, if they differ only in their digits.

Such lines have one shape. It is learnt from what the format's own patterns make of one line, so no format is defined
twice.
"""

import re
import string
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from soh_gateway.api.frames import EXTENDED, Bytes
from soh_gateway.api.samples import Bools, Floats
from soh_gateway.sources.logs import text_formats
from soh_gateway.sources.logs.entries import LATEST_S
from soh_gateway.sources.logs.lines import LogFormat, hex_number

_TIME_READERS = (float, text_formats.seconds_or_date, text_formats.decimal_comma)
_ID_READERS = (hex_number, text_formats.spreadsheet_id)
_DATA_READERS = (bytes.fromhex, text_formats.cell_bytes, text_formats.prefixed_bytes)
_STAMP, _ID = re.compile(r"-?(\d+)(?:[.,](\d+))?"), re.compile(r"[\dA-Fa-f]{1,8}")
_BYTE = re.compile(r"[\s,;]*(?:0x)?([\dA-Fa-f]{2})")
_EXACT = 2**53  # a whole number below this, over a power of ten, rounds as its decimal text does
Places: TypeAlias = NDArray[np.intp]
Words: TypeAlias = NDArray[np.uint64]  # eight characters each, the first in the lowest byte

WORD = np.dtype("<u8")
SLICE_BYTES = 1 << 17  # numpy is quick on arrays that stay in the cache,
_TILE_ROWS = 256  # and on long rows


def has_shapes(form: LogFormat) -> bool:
    """Whether its stamps are decimal numbers, and its ids and data are hex."""
    return form.read_time in _TIME_READERS and form.read_id in _ID_READERS and form.read_data in _DATA_READERS


def id_endings(can_ids: Iterable[int]) -> Bools:
    """By its last two characters as a 16-bit number, whether an id may be one of these."""
    table = np.zeros(1 << 16, bool)
    for first, second in {f"{can_id & 0xFF:02x}" for can_id in can_ids}:  # type: ignore[str-unpack]
        table[[ord(one) | ord(two) << 8 for one in first + first.upper() for two in second + second.upper()]] = True
    return table


class Shape:
    """The columns of one line with a valid frame. Raises ValueError if lines like it cannot be read at once.

    Every line that fits has a valid frame, and a possible time unless the clock wraps or adds its stamps up.
    """

    def __init__(self, form: LogFormat, raw: bytes) -> None:
        self._form, self._text = form, raw.decode("ascii").replace("\r\n", "\n")
        if not (line := form.match(self._text)) or not self._text.endswith("\n") or self._text[0] == "\0":
            raise ValueError(raw)
        cells = line.groupdict()
        if not cells["time"]:  # such lines count as damaged, unless the log has no clock at all
            raise ValueError(raw)
        self._line, self._lowest, self._highest = line, bytearray(raw), bytearray(raw)
        self.bus, self.length = cells.get("bus") or "", len(form.payload(line, cells))
        self._mark = np.uint32(EXTENDED if cells.get("extended") else 0)
        self._id = line.span("id")
        hex_columns = self._learn_id() + self._learn_data()
        self._stamp = self._learn_stamp()
        self._learn_other_digits()
        for column in range(*line.span("remark")) if cells.get("remark") else ():
            self._lowest[column], self._highest[column] = ord(" "), ord("~")
        self._prove(hex_columns)
        self.misfits = _Template(bytes(self._lowest), bytes(self._highest), hex_columns).misfits
        self.hits = 0

    def _allow(self, columns: Iterable[int], highest: str = "9") -> None:
        for column in columns:
            self._lowest[column], self._highest[column] = ord("0"), ord(highest)

    def _learn_id(self) -> list[int]:
        if not _ID.fullmatch(self._line["id"]) or int(self._line["id"], 16) >> 29:
            raise ValueError(self._text)
        columns = list(range(*self._id))
        self._allow(columns[:-7], "1")
        self._allow(columns[-7:])
        return columns[-7:]

    def _learn_data(self) -> list[int]:
        (place, stop), columns = self._line.span("data"), list[int]()
        while byte := _BYTE.match(self._text, place, stop):
            columns += range(*byte.span(1))
            place = byte.end()
        if place < stop or len(columns) < 2 * self.length:
            raise ValueError(self._text)
        self._allow(columns)
        self._data = np.array(columns[: 2 * self.length], np.intp)
        return columns

    def _learn_stamp(self) -> re.Match[str]:
        """The first digit may be only as high as leaves every time possible."""
        form = self._form
        if not (stamp := _STAMP.fullmatch(self._text, *self._line.span("time"))):
            raise ValueError(self._text)
        for first in string.digits[::-1][: 10 - int(stamp[1][0])]:
            highest = first + re.sub(r"\d", "9", stamp[0].lstrip("-")[1:])
            if abs(form.start_s) + form.stamp_s(highest) <= LATEST_S:
                self._allow([*range(*stamp.span(1)), *range(*stamp.span(2))])
                self._allow([stamp.start(1)], first)
                self._is_exact = int(re.sub(r"\D", "", highest)) < _EXACT and len(highest) < 20
                return stamp
        raise ValueError(self._text)

    def _learn_other_digits(self) -> None:
        """Allows any digit in what is not read, such as a line's number or a frame's duration."""
        taken = {column for start, stop in self._line.regs[1:] for column in range(start, stop)}
        for column, character in enumerate(self._text):
            if character.isdecimal() and column not in taken:
                before, after = self._text[:column], self._text[column + 1 :]
                self._allow([column] * all(self._matches_alike(before + digit + after) for digit in string.digits))

    def _prove(self, hex_columns: list[int]) -> None:
        """The patterns must find the same fields with each character that is allowed."""
        text = bytearray(self._text.encode())
        free = [column for column in range(len(text)) if self._lowest[column] < self._highest[column]]
        for character in string.hexdigits.encode():
            for column in free if character <= ord("9") else hex_columns:
                text[column] = character if character > ord("9") else min(character, self._highest[column])
            if not self._matches_alike(text.decode()):
                raise ValueError(self._text)

    def _matches_alike(self, text: str) -> bool:
        line = self._form.match(text)
        return line is not None and line.re is self._line.re and line.regs == self._line.regs

    def may_be_wanted(self, rows: Bytes, endings: Bools | None) -> Bools:
        """True for the rows whose ids have one of the `id_endings`, and perhaps for others."""
        start, stop = self._id
        if endings is None or stop - start < 2:
            return np.ones(len(rows), bool)
        return endings.take(rows[:, stop - 2 : stop].view("<u2")[:, 0])

    def bounds_s(self, rows: Bytes) -> list[float]:
        """The stamps lie between these, going by their first digits."""
        digits = rows[:, self._stamp.start(1)].copy()
        return [self._bounds_s[digits.min() & 15][0], self._bounds_s[digits.max() & 15][1]]

    @cached_property
    def _bounds_s(self) -> list[list[float]]:
        """By first digit, the stamps whose other digits are all 0 and all 9."""
        parts = [re.sub(r"\d", others, self._stamp[0]).partition(others) for others in "09"]
        return [[self._form.stamp_s(sign + first + rest) for sign, _, rest in parts] for first in string.digits]

    def stamps_s(self, rows: Bytes) -> Floats:
        """What the format's `stamp_s` gives."""
        stamp = self._stamp
        seconds: Floats
        if not self._is_exact:
            text = rows[:, stamp.start(1) : stamp.end()].copy()
            text[text == ord(",")] = ord(".")
            seconds = text.view(f"S{text.shape[1]}")[:, 0].astype(float)
        elif stamp[2]:
            scale = np.uint64(10 ** len(stamp[2]))
            ticks = _decimal(rows, *stamp.span(1)) * scale + _decimal(rows, *stamp.span(2))
            seconds = ticks.view(np.int64).astype(float) / float(scale)
        else:
            seconds = _decimal(rows, *stamp.span(1)).view(np.int64).astype(float)
        return seconds * (-self._form.tick_s if stamp[0][0] == "-" else self._form.tick_s)

    def ids(self, rows: Bytes) -> NDArray[np.uint32]:
        """The ids, with EXTENDED set in those of 29 bits."""
        number = _hexadecimal(rows, *self._id).astype(np.uint32)
        return number | np.where(number > 0x7FF, np.uint32(EXTENDED), self._mark)

    def data(self, rows: Bytes) -> Bytes:
        """Eight bytes for each row."""
        data, digits = np.zeros((len(rows), 8), np.uint8), _hex_values(rows.T[self._data])
        data.T[: self.length] = digits[::2] * 16 + digits[1::2]
        return data


def _hex_values(characters: Bytes) -> Bytes:
    values: Bytes = (characters & 0x0F) + (characters > ord("9")).view(np.uint8) * 9
    return values


def _each_byte(value: int) -> np.uint64:
    """A word with this value in all its bytes."""
    return np.uint64(value * 0x0101_0101_0101_0101)


def gather(text: Bytes, starts: Places, width: int) -> Bytes:
    """A row for each start, of `width` bytes and those that fill its last word."""
    width += -width % 8
    at_every_byte = np.ndarray(len(text) - width + 1, f"V{width}", text.data, strides=(1,))  # a view, not a copy
    rows: Bytes = at_every_byte[starts].view(np.uint8)
    return rows.reshape(-1, width)


def _word_value(digits: Words, base: int = 10) -> Words:
    """The number that the low halves of the eight bytes spell. The argument is used up."""
    digits &= _each_byte(0x0F)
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


def _decimal(rows: Bytes, start: int, stop: int) -> Words:
    """The number in some columns of gathered rows: 1 to 19 digits."""
    value = _word_value(_word(rows, max(start, stop - 8), stop))
    if stop - start > 8:
        value += _decimal(rows, start, stop - 8) * np.uint64(10**8)
    return value


def _hexadecimal(rows: Bytes, start: int, stop: int) -> Words:
    """The same for 1 to 8 hex digits. A letter has bit 6 set, and its low half is 9 short of its value."""
    words = _word(rows, start, stop)
    words += (words >> np.uint64(6) & _each_byte(1)) * np.uint64(9)
    return _word_value(words, 16)


class _Template:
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
