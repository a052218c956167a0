"""A text log in blocks. Lines of a known shape are read at once, and all others one by one, with the same result."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from soh_gateway.api.frames import Bytes, Frames
from soh_gateway.sources.logs.bytewise import Places, gather
from soh_gateway.sources.logs.clock import LogClock
from soh_gateway.sources.logs.entries import LATEST_S, EntryBlock, Skipped, Wanted
from soh_gateway.sources.logs.lines import LineReader, LogFormat
from soh_gateway.sources.logs.shapes import Shape, has_shapes, id_endings
from soh_gateway.sources.logs.textblocks import TextBlock

FIRST_BYTES, BLOCK_BYTES = 1 << 12, 1 << 21
FEWEST_LINES = 8  # fewer are read sooner one by one
_MOST_SHAPES, _MOST_TRIES = 32, 4  # for the lines of one length; the tries are those that come to little, in one block
_TOO_LONG = 255
_MANY_LINES, _PAUSE_BLOCKS = 2_000, 10  # after so many lines that mostly had no shape, none is sought for a while
_Group = tuple[Places, Bytes, Shape]


def block_sizes() -> Iterator[int]:
    """Small at first: the header is there, and many callers want only the start."""
    size = FIRST_BYTES
    while True:
        yield min(size, BLOCK_BYTES)
        size = min(8 * size, BLOCK_BYTES)


class _Stamps(LogClock):
    """Leaves each stamp as it is, and notes it."""

    def __init__(self) -> None:
        super().__init__()
        self.seen_s: list[float] = []

    def read(self, stamp_s: float) -> float:
        self.seen_s.append(stamp_s)
        return stamp_s


class BlockReader:
    """One pass over a log, for the frames that are `wanted`."""

    def __init__(self, form: LogFormat, wanted: Wanted) -> None:
        self._reader, self._wanted, self._skipped = LineReader(form), wanted, wanted.skipped
        self._endings = None if wanted.can_ids is None else id_endings(wanted.can_ids)
        self._shapes: dict[int, list[Shape]] = defaultdict(list)
        self._pause = 0

    def read(self, block: TextBlock) -> EntryBlock:
        """The frames in the next lines."""
        form = self._reader.form
        self._pause -= 1
        if self._pause < 0 and has_shapes(form) and (found := self._by_shapes(block)) is not None:
            return found
        found = self._wanted.of(self._reader.entries(block.lines(), self._skipped, block.first_number))
        if self._reader.form is not form:
            self._shapes.clear()
        return found

    def _by_shapes(self, block: TextBlock) -> EntryBlock | None:
        """None if a header changes the format on the way. Until the end, the times are stamps."""
        clock, last = self._reader.clock, len(block) - 1
        parts, odd, groups, bounds_s = list[EntryBlock](), [np.empty(0, np.intp)], list[_Group](), list[float]()
        for lines, rows, shape in self._sorted(block):
            if shape is None:
                odd.append(lines)
                continue
            is_chosen = shape.may_be_wanted(rows, self._endings)
            if not clock.is_simple:
                groups.append((lines, rows, shape))
                bounds_s += shape.bounds_s(rows)
                is_chosen[0] |= lines[0] == 0
                is_chosen[-1] |= lines[-1] == last
            if len(chosen := is_chosen.nonzero()[0]):
                parts.append(_frames(shape, rows.take(chosen, axis=0), block.first_number + lines[chosen]))
        if (read := self._one_by_one(block, np.sort(np.concatenate(odd)))) is None:
            return None
        rest, stamps_s = read
        if sum(map(len, odd)) > max(_MANY_LINES, 0.7 * len(block)):
            self._pause = _PAUSE_BLOCKS
        found = EntryBlock.join([*parts, rest])
        found = found.take(found.number.argsort(kind="stable"))
        bounds_s += stamps_s.values()
        has_ends = len(found) and found.number[-1] - found.number[0] == last and np.isfinite(found.frames.time_s).all()
        if clock.is_simple or (has_ends and clock.is_calm(min(bounds_s), max(bounds_s))):
            found.frames.time_s[:] = clock.read_all(found.frames.time_s)
            return self._wanted.among(found)
        return self._wanted.among(self._by_every_stamp(block, found, groups, stamps_s))

    def _by_every_stamp(
        self, block: TextBlock, found: EntryBlock, groups: list[_Group], stamps_s: dict[int, float]
    ) -> EntryBlock:
        """Gives the frames their times. Those that are not among them may have impossible ones too."""
        time_s, is_passed_over = np.full(len(block), np.nan), np.zeros(len(block), bool)
        for lines, rows, shape in groups:
            time_s[lines], is_passed_over[lines] = shape.stamps_s(rows), True
        time_s[list(stamps_s)] = list(stamps_s.values())
        is_stamped, lines = ~np.isnan(time_s), found.number - block.first_number
        time_s[is_stamped] = self._reader.clock.read_all(time_s[is_stamped])
        found.frames.time_s[:], is_passed_over[lines] = time_s[lines], False
        if self._wanted.is_timed and (is_lost := is_passed_over & (np.abs(time_s) > LATEST_S)).any():
            self._skipped.add_all(block.first_number + is_lost.nonzero()[0])
        return found

    def _one_by_one(self, block: TextBlock, lines: Places) -> tuple[EntryBlock, dict[int, float]] | None:
        """Their frames, and the stamp of each that has one."""
        form, skipped, entries, stamps_s = self._reader.form, Skipped(), [], {}
        reader = LineReader(form)
        reader.clock = clock = _Stamps()
        for line in lines.tolist():
            if entry := reader.entry(block.first_number + line, block.line(line), skipped):
                entries.append(entry)
            if reader.form is not form:
                return None
            if clock.seen_s:
                stamps_s[line] = clock.seen_s.pop()
        self._skipped.add(skipped.first, skipped.count)
        return EntryBlock.of(entries), stamps_s

    def _sorted(self, block: TextBlock) -> Iterator[tuple[Places, Bytes, Shape | None]]:
        """The lines by shape, with their bytes."""
        text, starts = block.text, block.bounds[:-1]
        widths = np.minimum(block.bounds[1:] - starts, _TOO_LONG).astype(np.uint8)
        order = widths.argsort(kind="stable")
        widths = widths[order]
        for first, stop in itertools.pairwise([0, *((widths[1:] != widths[:-1]).nonzero()[0] + 1), len(order)]):
            lines, width = order[first:stop], int(widths[first])
            if width == _TOO_LONG or len(lines) < FEWEST_LINES:
                yield lines, text[:0], None
            else:
                yield from self._of_one_width(lines, gather(text, starts[lines], width), width)

    def _of_one_width(self, lines: Places, rows: Bytes, width: int) -> Iterator[tuple[Places, Bytes, Shape | None]]:
        shapes, tries = self._shapes[width], 0
        shapes.sort(key=lambda shape: -shape.hits)
        del shapes[_MOST_SHAPES:]
        known = iter(shapes.copy())
        for one in shapes:
            one.hits //= 4
        while len(lines) >= FEWEST_LINES and tries < _MOST_TRIES:
            if is_new := (shape := next(known, None)) is None:
                with suppress(ValueError):
                    shape = Shape(self._reader.form, rows[tries * len(rows) // _MOST_TRIES, :width].tobytes())
                    shapes.append(shape)
            count = len(lines)
            if shape and not len(misfits := shape.misfits(rows)):
                shape.hits += count
                yield lines, rows, shape
                return
            if shape and len(misfits) < count:
                fits = np.ones(count, bool)
                fits[misfits] = False
                shape.hits += count - len(misfits)
                yield lines[fits], rows.compress(fits, axis=0), shape
                lines, rows = lines[misfits], rows.take(misfits, axis=0)
            tries += is_new and count - len(lines) < FEWEST_LINES
        yield lines, rows, None


def _frames(shape: Shape, rows: Bytes, numbers: Places) -> EntryBlock:
    frames = Frames(shape.stamps_s(rows), shape.ids(rows), np.full(len(rows), shape.length, np.uint8), shape.data(rows))
    return EntryBlock(numbers, np.array([shape.bus], object).repeat(len(rows)), frames)
