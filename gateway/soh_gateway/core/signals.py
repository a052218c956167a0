"""Broadcast protocols as tables of signals. One table both decodes and encodes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from soh_gateway.core.errors import InputError
from soh_gateway.core.frames import Bytes, Frames, Reading
from soh_gateway.core.interfaces import Decoder, Protocol, SocScale
from soh_gateway.core.samples import Floats, Samples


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


@dataclass(frozen=True)
class Signal:
    """A value of raw * `scale` + `offset` in the frames with one id.

    `missing` lists the sentinels, as unsigned raw values. A value outside `valid` is missing too. With `when`,
    the signal is only in frames whose other fields have the given values. `stale_s` and `fallback` are as in `Reading`.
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
    when: tuple[tuple[Bits, int], ...] = ()
    stale_s: float = 5.0
    fallback: bool = False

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
    """

    def __init__(
        self,
        name: str,
        signals: Sequence[Signal],
        *,
        checksums: Mapping[int, Callable[[Bytes], Bytes]] | None = None,
        soc_scale: SocScale = "unknown",
        stationary: bool = False,
    ) -> None:
        self.name = name
        self.can_ids = frozenset(signal.can_id for signal in signals)
        self.columns = tuple(dict.fromkeys(signal.name for signal in signals))
        self.soc_scale = soc_scale
        self.stationary = stationary
        self._signals = tuple(signals)
        self._checksums = checksums or {}

    def decoder(self) -> Decoder:
        return self

    def decode(self, frames: Frames) -> list[Reading]:
        intact = {can_id: self._intact_rows(frames, can_id) for can_id in self.can_ids}
        readings = []
        for signal in self._signals:
            rows = intact[signal.can_id]
            rows = rows[frames.length[rows] >= signal.bits.byte + signal.bits.size]
            for selector, wanted in signal.when:
                whole = frames.length[rows] >= selector.byte + selector.size
                rows = rows[whole & (selector.read(frames.data[rows]) == wanted)]
            if len(rows):
                values = signal.values(frames.data[rows])
                readings.append(Reading(signal.name, rows, values, signal.stale_s, signal.fallback))
        return readings

    def _intact_rows(self, frames: Frames, can_id: int) -> NDArray[np.intp]:
        rows = np.flatnonzero(frames.can_id == can_id)
        if len(rows) and (checksum := self._checksums.get(can_id)):
            rows = rows[(frames.length[rows] == 8) & (checksum(frames.data[rows]) == frames.data[rows, 7])]
        return rows

    def encode(self, samples: Samples) -> Frames:
        """One round of frames for each sample, with the current last so that it finds the rest fresh."""
        layouts: dict[tuple[int, tuple[tuple[Bits, int], ...]], list[Signal]] = {}
        for signal in self._signals:
            if signal.name in samples.columns:
                layouts.setdefault((signal.can_id, signal.when), []).append(signal)
        order = sorted(layouts, key=lambda key: any(signal.name == "current_a" for signal in layouts[key]))
        data = np.zeros((len(samples), len(order), 8), dtype=np.uint8)
        for place, (can_id, when) in enumerate(order):
            payloads = data[:, place]
            for signal in layouts[can_id, when]:
                signal.bits.write(payloads, self._raw(signal, samples[signal.name]))
            for selector, value in when:
                selector.write(payloads, np.full(len(samples), value))
            if checksum := self._checksums.get(can_id):
                payloads[:, 7] = checksum(payloads)
        return Frames(
            np.repeat(samples.time_s, len(order)),
            np.tile(np.array([can_id for can_id, _ in order], dtype=np.uint32), len(samples)),
            np.full(len(samples) * len(order), 8, dtype=np.uint8),
            data.reshape(-1, 8),
        )

    def _raw(self, signal: Signal, values: Floats) -> NDArray[np.int64]:
        raw = np.round((values - signal.offset) / signal.scale)
        lowest = -(1 << signal.bits.count - 1) * signal.signed
        fits = (raw >= lowest) & (raw < lowest + (1 << signal.bits.count))
        if not fits.all():
            raise InputError(f"the {self.name} protocol cannot carry a {signal.name} of {values[~fits][0]:g}")
        return raw.astype(np.int64)
