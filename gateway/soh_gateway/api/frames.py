"""Blocks of CAN frames, and the readings that protocols take from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from soh_gateway.api.samples import Floats

EXTENDED = 0x8000_0000  # set in the id of a frame with a 29-bit identifier

Bytes: TypeAlias = NDArray[np.uint8]
Frame: TypeAlias = tuple[float, int, bytes]


@dataclass(frozen=True, eq=False)
class Frames:
    """Classic data frames of one bus, in order. `data` has 8 columns, zero beyond `length`."""

    time_s: Floats
    can_id: NDArray[np.uint32]
    length: Bytes
    data: Bytes

    @classmethod
    def of(cls, frames: Sequence[Frame]) -> "Frames":
        """A block from (time, id, payload) tuples."""
        padded = b"".join(payload.ljust(8, b"\0") for _, _, payload in frames)
        return cls(
            np.array([frame[0] for frame in frames], dtype=np.float64),
            np.array([frame[1] for frame in frames], dtype=np.uint32),
            np.array([len(frame[2]) for frame in frames], dtype=np.uint8),
            np.frombuffer(padded, dtype=np.uint8).reshape(-1, 8),
        )

    @classmethod
    def join(cls, blocks: Sequence["Frames"]) -> "Frames":
        """One or more blocks, one after the other."""
        columns = zip(*((one.time_s, one.can_id, one.length, one.data) for one in blocks), strict=True)
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.time_s)

    def take(self, rows: slice | NDArray[Any]) -> "Frames":
        """The frames chosen by a slice, a mask or indices."""
        if isinstance(rows, slice):
            return Frames(self.time_s[rows], self.can_id[rows], self.length[rows], self.data[rows])
        rows = np.arange(len(self))[rows]  # numpy's `take` needs indices, and is ten times as quick on the data
        return Frames(self.time_s[rows], self.can_id[rows], self.length[rows], self.data.take(rows, axis=0))

    def payload(self, row: int) -> bytes:
        """The data bytes of one frame."""
        return self.data[row, : self.length[row]].tobytes()


@dataclass(frozen=True, eq=False)
class Reading:
    """One signal's values in some rows of a block of frames; NaN where the BMS says "missing".

    A value holds for `stale_s` seconds. A `fallback` reading is used only while the signal has no
    other value, so that two sources of one quantity do not alternate. Readings of a highest or lowest
    value with different `part` are single cells or probes, and the extreme of them counts.
    """

    name: str
    rows: NDArray[np.intp]
    values: Floats
    stale_s: float
    fallback: bool = False
    part: int = 0
