"""A text log in blocks. Lines of a known shape are read at once, and all others one by one, with the same result."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from soh_gateway.core.frames import Bytes, Frames
from soh_gateway.core.samples import Floats
from soh_gateway.sources.bytewise import Places, gather
from soh_gateway.sources.formats.clock import LogClock
from soh_gateway.sources.formats.entries import LATEST_S, EntryBlock, Skipped, Wanted
from soh_gateway.sources.formats.lines import LineReader, LogFormat
from soh_gateway.sources.formats.shapes import Shape, has_shapes, id_endings
from soh_gateway.sources.textblocks import TextBlock

FIRST_BYTES, BLOCK_BYTES = 1 << 12, 1 << 21
FEWEST_LINES = 8  # fewer are read sooner one by one
_MOST_SHAPES, _MOST_TRIES = 32, 4  # for the lines of one length; the tries are those that come to little, in one block
_TOO_LONG = 255


def block_sizes() -> Iterator[int]:
    """Small at first: the header is there, and many callers want only the start."""
    size = FIRST_BYTES
    while True:
        yield min(size, BLOCK_BYTES)
        size = min(8 * size, BLOCK_BYTES)


class _Stamps(LogClock):
    """Leaves each stamp as it is, and notes the last."""

    last_s = np.nan

    def read(self, stamp_s: float) -> float:
        self.last_s = stamp_s
        return stamp_s


class BlockReader:
    """One pass over a log, for the frames that are `wanted`."""

    def __init__(self, form: LogFormat, wanted: Wanted) -> None:
        self._reader, self._wanted, self._skipped = LineReader(form), wanted, wanted.skipped
        self._endings = None if wanted.can_ids is None else id_endings(wanted.can_ids)
        self._shapes: dict[int, list[Shape]] = defaultdict(list)

    def read(self, block: TextBlock) -> EntryBlock:
        """The frames in the next lines."""
        form = self._reader.form
        if has_shapes(form) and (found := self._by_shapes(block)) is not None:
            return found
        found = self._wanted.of(self._reader.entries(block.lines(), self._skipped, block.first_number))
        if self._reader.form is not form:
            self._shapes.clear()
        return found

    def _by_shapes(self, block: TextBlock) -> EntryBlock | None:
        """None if a header changes the format on the way. Until the end, the times are stamps."""
        clock, parts, odd = self._reader.clock, list[EntryBlock](), [np.empty(0, np.intp)]
        stamps_s = np.full(len(block) if clock.needs_every_stamp else 0, np.nan)
        for lines, rows, shape in self._sorted(block):
            if shape is None:
                odd.append(lines)
                continue
            if len(stamps_s):
                stamps_s[lines] = shape.stamps_s(rows)
            if len(chosen := shape.candidates(rows, self._endings)):
                parts.append(_frames(shape, rows.take(chosen, axis=0), block.first_number + lines[chosen]))
        if (rest := self._one_by_one(block, np.sort(np.concatenate(odd)), stamps_s)) is None:
            return None
        if not len(stamps_s):
            found = EntryBlock.join([*parts, rest])
            found.frames.time_s[:] = clock.read_all(found.frames.time_s)
        else:
            found = self._with_times(block, parts, rest, stamps_s, np.concatenate(odd))
        return self._wanted.among(found.take(found.number.argsort(kind="stable")))

    def _with_times(
        self, block: TextBlock, parts: list[EntryBlock], rest: EntryBlock, time_s: Floats, odd: Places
    ) -> EntryBlock:
        """For a clock that must see every stamp. Frames that are not wanted may have impossible times too."""
        is_stamped = ~np.isnan(time_s)
        stamped = slice(None) if is_stamped.all() else is_stamped
        time_s[stamped] = self._reader.clock.read_all(time_s[stamped])
        is_lost = ~(np.abs(time_s) <= LATEST_S)
        is_lost[odd] = False
        found = EntryBlock.join(parts) if parts else rest.take(slice(0))
        if self._wanted.is_timed and is_lost.any():
            self._skipped.add_all(block.first_number + is_lost.nonzero()[0])
            found = found.take(~is_lost[found.number - block.first_number])
        found = EntryBlock.join([found, rest])
        found.frames.time_s[:] = time_s[found.number - block.first_number]
        return found

    def _one_by_one(self, block: TextBlock, lines: Places, stamps_s: Floats) -> EntryBlock | None:
        form, skipped, entries = self._reader.form, Skipped(), []
        reader = LineReader(form)
        reader.clock = stamps = _Stamps()
        for line in lines.tolist():
            stamps.last_s = np.nan
            if entry := reader.entry(block.first_number + line, block.line(line), skipped):
                entries.append(entry)
            if reader.form is not form:
                return None
            if len(stamps_s):
                stamps_s[line] = stamps.last_s
        self._skipped.add(skipped.first, skipped.count)
        return EntryBlock.of(entries)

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
