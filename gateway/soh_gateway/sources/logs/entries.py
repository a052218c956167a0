"""What the reader of any log format gives."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from soh_gateway.api.frames import EXTENDED, Frames

LATEST_S = 4_102_444_800  # the year 2100; no time lies further from 1970

# A classic data frame: the number of its line or record, its bus, time (NaN if it has none), id and payload.
Entry: TypeAlias = tuple[int, str, float, int, bytes]
Entries: TypeAlias = Iterator[Entry]


@dataclass
class Skipped:
    """The damaged lines or records of one pass over a log."""

    count: int = 0
    first: int = 0

    def add(self, number: int, count: int = 1) -> None:
        """`number` is that of the first of them."""
        if count:
            self.first = min(self.first or number, number)
            self.count += count

    def add_all(self, numbers: NDArray[np.intp]) -> None:
        self.add(int(numbers.min()), len(numbers))


@dataclass(frozen=True, eq=False)
class EntryBlock:
    """Entries as columns."""

    number: NDArray[np.intp]
    bus: NDArray[np.object_]
    frames: Frames

    @classmethod
    def of(cls, entries: Sequence[Entry]) -> "EntryBlock":
        numbers, buses = [entry[0] for entry in entries], [entry[1] for entry in entries]
        return cls(np.array(numbers, np.intp), np.array(buses, object), Frames.of([entry[2:] for entry in entries]))

    @classmethod
    def join(cls, blocks: Sequence["EntryBlock"]) -> "EntryBlock":
        numbers, buses = [block.number for block in blocks], [block.bus for block in blocks]
        return cls(np.concatenate(numbers), np.concatenate(buses), Frames.join([block.frames for block in blocks]))

    def __len__(self) -> int:
        return len(self.number)

    def take(self, rows: slice | NDArray[Any]) -> "EntryBlock":
        return EntryBlock(self.number[rows], self.bus[rows], self.frames.take(rows))

    def on_bus(self, bus: str) -> "EntryBlock":
        is_on = self.bus == bus
        return self if is_on.all() else self.take(is_on)


def in_blocks_of(size: int, blocks: Iterable[EntryBlock]) -> Iterator[EntryBlock]:
    """The same entries, `size` at a time, and then the rest."""
    held, count = list[EntryBlock](), 0
    for block in blocks:
        held.append(block)
        if (count := count + len(block)) >= size:
            whole, count = EntryBlock.join(held), count % size
            yield from (whole.take(slice(start, start + size)) for start in range(0, len(whole) - count, size))
            held = [whole.take(slice(len(whole) - count, None))]
    if count:
        yield EntryBlock.join(held)


class Wanted:
    """What one pass keeps: the frames with `can_ids`, or all. If it `is_timed`, one without a time is damaged."""

    def __init__(self, can_ids: Collection[int] | None, *, is_timed: bool) -> None:
        self.can_ids, self.is_timed, self.skipped = can_ids, is_timed, Skipped()
        self._sorted = np.array([*sorted(can_ids or ()), 0xFFFF_FFFF], np.uint32)

    def of(self, entries: Iterable[Entry]) -> EntryBlock:
        """The wanted ones, as a block."""
        kept = []
        for entry in entries:
            if self.is_timed and not abs(entry[2]) <= LATEST_S:
                self.skipped.add(entry[0])
            elif self.can_ids is None or entry[3] in self.can_ids:
                kept.append(entry)
        return EntryBlock.of(kept)

    def among(self, block: EntryBlock) -> EntryBlock:
        """The same, from a block."""
        can_id = block.frames.can_id
        is_kept = (np.abs(block.frames.time_s) <= LATEST_S) | (not self.is_timed)
        if not is_kept.all():
            self.skipped.add_all(block.number[~is_kept])
        if self.can_ids is not None:
            is_kept &= self._sorted[self._sorted.searchsorted(can_id)] == can_id
        return block if is_kept.all() else block.take(is_kept.nonzero()[0])


def marked_id(number: int, is_extended: object) -> int:
    """The id of a frame, marked if it is extended. Raises ValueError if no frame can have it."""
    if not 0 <= number < 1 << 29:
        raise ValueError(number)
    return number | EXTENDED if is_extended or number > 0x7FF else number
