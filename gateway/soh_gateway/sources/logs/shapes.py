"""The shape of a line with a frame: all lines that differ from it only in their digits are read at once.

A shape is learnt from what the format's own patterns make of one line, so no format is defined twice.
"""

import re
import string
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from soh_gateway.api.frames import EXTENDED, Bytes
from soh_gateway.api.samples import Bools, Floats
from soh_gateway.sources.logs import fields
from soh_gateway.sources.logs.bytewise import Template, decimal, hexadecimal
from soh_gateway.sources.logs.entries import LATEST_S
from soh_gateway.sources.logs.lines import LogFormat

_TIME_READERS = (float, fields.seconds_or_date, fields.decimal_comma)
_ID_READERS = (fields.hex_id, fields.spreadsheet_id)
_DATA_READERS = (bytes.fromhex, fields.cell_bytes, fields.prefixed_bytes)
_STAMP, _ID = re.compile(r"-?(\d+)(?:[.,](\d+))?"), re.compile(r"[\dA-Fa-f]{1,8}")
_BYTE = re.compile(r"[\s,;]*(?:0x)?([\dA-Fa-f]{2})")
_EXACT = 2**53  # a whole number below this, over a power of ten, rounds as its decimal text does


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
    """Learns from a line whose frame is sound. Raises ValueError if others like it cannot be read at once.

    Every line that fits has a sound frame, and a possible time unless the clock wraps or adds its stamps up.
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
        self.misfits = Template(bytes(self._lowest), bytes(self._highest), hex_columns).misfits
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
        """Such as a line's number, or a frame's duration."""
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
            ticks = decimal(rows, *stamp.span(1)) * scale + decimal(rows, *stamp.span(2))
            seconds = ticks.view(np.int64).astype(float) / float(scale)
        else:
            seconds = decimal(rows, *stamp.span(1)).view(np.int64).astype(float)
        return seconds * (-self._form.tick_s if stamp[0][0] == "-" else self._form.tick_s)

    def ids(self, rows: Bytes) -> NDArray[np.uint32]:
        """Marked if they are extended."""
        number = hexadecimal(rows, *self._id).astype(np.uint32)
        return number | np.where(number > 0x7FF, np.uint32(EXTENDED), self._mark)

    def data(self, rows: Bytes) -> Bytes:
        """Eight bytes for each row."""
        data, digits = np.zeros((len(rows), 8), np.uint8), _hex_values(rows.T[self._data])
        data.T[: self.length] = digits[::2] * 16 + digits[1::2]
        return data


def _hex_values(characters: Bytes) -> Bytes:
    values: Bytes = (characters & 0x0F) + (characters > ord("9")).view(np.uint8) * 9
    return values
