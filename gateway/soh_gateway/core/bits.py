"""Places in a frame: of a number, of a multiplexer, and of text."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from soh_gateway.core.frames import Bytes, Frames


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
