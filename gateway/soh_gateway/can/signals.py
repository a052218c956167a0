"""Broadcast protocols as tables of signals, with their bits and checksums. One table both decodes and encodes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from soh_gateway.api.errors import InputError
from soh_gateway.api.frames import Bytes, Frames, Reading
from soh_gateway.api.interfaces import Decoder, Protocol
from soh_gateway.api.samples import Floats, Samples
from soh_gateway.api.values import SocScale

Checksum: TypeAlias = Callable[[Bytes], Bytes]


def crc8(polynomial: int, start: int = 0, final_xor: int = 0) -> Checksum:
    """A CRC-8 over bytes 0 to 6, not reflected."""
    table = np.arange(256)
    for _ in range(8):
        table = (table << 1 ^ np.where(table & 0x80, polynomial, 0)) & 0xFF
    lookup = table.astype(np.uint8).take

    def checksum(data: Bytes) -> Bytes:
        crc = np.full(len(data), start, np.uint8)
        for place in range(7):
            crc = lookup(crc ^ data[:, place])
        return np.asarray(crc ^ final_xor, dtype=np.uint8)

    return checksum


def byte_sum(start: int = 0) -> Checksum:
    """The low byte of `start` plus bytes 0 to 6."""
    return lambda data: ((data[:, :7].sum(axis=1, dtype=np.int64) + start) & 0xFF).astype(np.uint8)


@dataclass(frozen=True)
class Bits:
    """A field: `size` bytes from `byte` on, read as one number; of that, `width` bits above the lowest `shift`."""

    byte: int
    size: int = 1
    order: Literal["big", "little"] = "big"
    _: KW_ONLY
    shift: int = 0
    width: int | None = None

    @classmethod
    def from_lowest(cls, bit: int, width: int) -> "Bits":
        """A little-endian field by its lowest bit, where bit 0 is the lowest of byte 0."""
        return cls(bit // 8, (bit % 8 + width + 7) // 8, "little", shift=bit % 8, width=width)

    @property
    def count(self) -> int:
        """The number of bits in the field."""
        return self.width or 8 * self.size - self.shift

    def _bytes_lowest_first(self) -> range:
        places = range(self.byte, self.byte + self.size)
        return places if self.order == "little" else places[::-1]

    def placed(self, raw: int = -1) -> int:
        """A payload, as a little-endian number, that has `raw` in this field. By default that is the field's mask."""
        field = (raw % (1 << self.count)) << self.shift
        return int.from_bytes(field.to_bytes(self.size, self.order), "little") << 8 * self.byte

    def read(self, data: Bytes) -> NDArray[np.int64]:
        """The unsigned field of each row. Only one of all 64 bits can come out negative."""
        number = np.zeros(len(data), dtype=np.uint64)
        for rank, place in enumerate(self._bytes_lowest_first()):
            number |= data[:, place].astype(np.uint64) << 8 * rank
        return ((number >> self.shift) & ((1 << self.count) - 1)).view(np.int64)

    def write(self, data: Bytes, raw: NDArray[np.int64]) -> None:
        """Sets the field, which must be zero so far, in each row."""
        number = (raw & ((1 << self.count) - 1)) << self.shift
        for rank, place in enumerate(self._bytes_lowest_first()):
            data[:, place] |= ((number >> 8 * rank) & 0xFF).astype(np.uint8)


Selectors: TypeAlias = tuple[tuple[Bits, int], ...]


def selected(frames: Frames, rows: NDArray[np.intp], length: int, when: Selectors) -> NDArray[np.intp]:
    """Those of the rows that have at least `length` bytes, and the given values in the selectors' fields."""
    rows = rows[frames.length[rows] >= length]
    for selector, wanted in when:
        whole = frames.length[rows] >= selector.byte + selector.size
        rows = rows[whole & (selector.read(frames.data.take(rows, axis=0)) == wanted)]
    return rows


@dataclass(frozen=True)
class TextPart:
    """Up to `size` characters from `byte` on, in the frames with one id."""

    can_id: int
    byte: int
    size: int
    when: Selectors = ()


def printable(raw: bytes) -> str | None:
    """ASCII text without its padding. None for anything else, and for a filler such as "00000000"."""
    text = raw.strip(b"\0\xff ").decode("latin-1")
    return text if text.isascii() and text.isprintable() and len(set(text)) > 1 else None


VIN_LENGTH = 17


@dataclass(frozen=True)
class Signal:
    """A value of raw * `scale` + `offset` in the frames with one id.

    `missing` lists the sentinels, as unsigned raw values. A value outside `valid` is missing too. With `when`,
    the signal is only in frames whose other fields have the given values.
    `stale_s`, `fallback` and `part` are as in `Reading`.
    """

    name: str
    can_id: int
    bits: Bits
    scale: float = 1.0
    offset: float = 0.0
    _: KW_ONLY
    signed: bool = False
    missing: tuple[int, ...] = ()
    floating: bool = False
    valid: tuple[float, float] | None = None
    when: Selectors = ()
    stale_s: float = 5.0
    fallback: bool = False
    part: int = 0

    def values(self, data: Bytes) -> Floats:
        """The value in each row of payload bytes."""
        raw, spare = self.bits.read(data).view(np.uint64), 64 - self.bits.count
        number: NDArray[Any] = (raw << spare).view(np.int64) >> spare if self.signed else raw
        if self.floating:
            number = raw.astype(np.uint32).view(np.float32) if spare else raw.view(np.float64)
        with np.errstate(all="ignore"):  # a floating-point field can hold anything
            # Rounding removes the binary noise of a decimal scale; adding zero turns -0.0 into 0.0.
            values: Floats = np.round(number.astype(float) * self.scale + self.offset, 9) + 0.0
        for sentinel in self.missing:
            values[raw == sentinel] = np.nan
        if self.valid:
            values[(values < self.valid[0]) | (values > self.valid[1])] = np.nan
        return values


class Broadcast(Protocol, Decoder):
    """A protocol that is a table of signals.

    `checksums` gives, by id, a function from payloads to their byte 7; frames that fail it are ignored.
    `texts` is for `read_protocol`, which fills it from a description's `identity`.
    """

    def __init__(
        self,
        name: str,
        signals: Sequence[Signal],
        *,
        checksums: Mapping[int, Checksum] | None = None,
        soc_scale: SocScale = "unknown",
        stationary: bool = False,
        marks: Sequence[Mapping[int, int]] = (),
        texts: Mapping[str, Sequence[TextPart]] | None = None,
    ) -> None:
        self._signals, self._checksums, self._texts = tuple(signals), checksums or {}, texts or {}
        self.name, self.soc_scale, self.stationary, self.marks = name, soc_scale, stationary, tuple(marks)
        parts = [part for parts in self._texts.values() for part in parts]
        self.can_ids = frozenset({signal.can_id for signal in signals} | {part.can_id for part in parts})
        self.columns = tuple(dict.fromkeys(signal.name for signal in signals))

    def decoder(self) -> Decoder:
        return _WithIdentity(self) if self._texts else self

    def decode(self, frames: Frames) -> list[Reading]:
        intact = {can_id: self._intact_rows(frames, can_id) for can_id in {signal.can_id for signal in self._signals}}
        readings = []
        for signal in self._signals:
            rows = selected(frames, intact[signal.can_id], signal.bits.byte + signal.bits.size, signal.when)
            if len(rows):
                values = signal.values(frames.data.take(rows, axis=0))
                readings.append(Reading(signal.name, rows, values, signal.stale_s, signal.fallback, signal.part))
        return readings

    def _intact_rows(self, frames: Frames, can_id: int) -> NDArray[np.intp]:
        rows = np.flatnonzero(frames.can_id == can_id)
        if len(rows) and (checksum := self._checksums.get(can_id)):
            data = frames.data.take(rows, axis=0)
            rows = rows[(frames.length[rows] == 8) & (checksum(data) == data[:, 7])]
        return rows

    def encode(self, samples: Samples) -> Frames:
        """One round of frames for each sample, with the current last so that it finds the rest fresh."""
        lengths = self.marks[0] if self.marks else {}
        layouts: dict[tuple[int, Selectors], list[Signal]] = {}
        preferred = {signal.name for signal in self._signals if not signal.fallback}
        for signal in sorted(self._signals, key=lambda signal: signal.fallback):
            key, is_needed = (signal.can_id, signal.when), not (signal.fallback and signal.name in preferred)
            if signal.name in samples.columns and (is_needed or key in layouts):
                layouts.setdefault(key, []).append(signal)
        layouts |= {(can_id, ()): [] for can_id in sorted(set(lengths) - {can_id for can_id, _ in layouts})}
        order = sorted(layouts, key=lambda key: any(signal.name == "current_a" for signal in layouts[key]))
        data = np.stack([self._payloads(*key, layouts[key], samples) for key in order], axis=1)
        return Frames(
            np.repeat(samples.time_s, len(order)),
            np.tile(np.array([can_id for can_id, _ in order], dtype=np.uint32), len(samples)),
            np.tile(np.array([lengths.get(can_id) or 8 for can_id, _ in order], dtype=np.uint8), len(samples)),
            data.reshape(-1, 8),
        )

    def _payloads(self, can_id: int, when: Selectors, sent: Sequence[Signal], samples: Samples) -> Bytes:
        """One message's bytes. Absent signals get their first sentinel. Of two in the same bits, the first is sent."""
        fields = {selector: np.full(len(samples), value) for selector, value in when}
        for signal in sent:
            fields.setdefault(signal.bits, self._raw(signal, samples[signal.name]))
        for signal in self._signals:
            if signal.can_id == can_id and signal.when in (when, ()) and signal.missing:
                fields.setdefault(signal.bits, np.full(len(samples), signal.missing[0], np.uint64).view(np.int64))
        payloads = np.zeros((len(samples), 8), dtype=np.uint8)
        for bits, raw in fields.items():
            bits.write(payloads, raw)
        if checksum := self._checksums.get(can_id):
            payloads[:, 7] = checksum(payloads)
        return payloads

    def _raw(self, signal: Signal, values: Floats) -> NDArray[np.int64]:
        raw = np.round((values - signal.offset) / signal.scale)
        lowest, (low, high) = -(1 << signal.bits.count - 1) * signal.signed, signal.valid or (-np.inf, np.inf)
        fits = (raw >= lowest) & (raw < lowest + (1 << signal.bits.count)) & (values >= low) & (values <= high)
        if not fits.all():
            raise InputError(f"the {self.name} protocol cannot carry a {signal.name} of {values[~fits][0]:g}")
        return raw.astype(np.int64)


class _WithIdentity(Decoder):
    """Keeps the latest of each part of a table's texts."""

    def __init__(self, table: Broadcast) -> None:
        self._table = table
        self._heard: dict[TextPart, bytes] = {}

    def decode(self, frames: Frames) -> list[Reading]:
        for part in (part for parts in self._table._texts.values() for part in parts):
            for row in selected(frames, self._table._intact_rows(frames, part.can_id), part.byte + 1, part.when)[-1:]:
                self._heard[part] = frames.data[row, part.byte : part.byte + part.size].tobytes()
        return self._table.decode(frames)

    def identity(self) -> Mapping[str, str]:
        found = {}
        for key, parts in self._table._texts.items():
            pieces = [self._heard.get(part, b"") for part in parts]
            # A part that is still all padding would leave a text that looks whole.
            text = all(piece.strip(b"\0\xff") for piece in pieces) and printable(b"".join(pieces))
            if text and (key != "vin" or len(text) in (VIN_LENGTH, sum(part.size for part in parts))):
                found[key] = text
        return found
