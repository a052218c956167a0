"""Reads a text log in blocks. Lines of a known shape are read at once, and others one by one, with the same result."""

import codecs
import itertools
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from soh_gateway.api.errors import InputError
from soh_gateway.api.frames import Bytes, Frames
from soh_gateway.files import LONGEST_LINE, declared_encoding, is_cut, line_too_long, open_bytes, read_pieces
from soh_gateway.sources.logs.entries import LATEST_S, EntryBlock, Skipped, Wanted
from soh_gateway.sources.logs.lines import LineReader, LogClock, LogFormat
from soh_gateway.sources.logs.shapes import SLICE_BYTES, Places, Shape, gather, has_shapes, id_endings

MARGIN = 48  # bytes before and after a block's lines, so that words can be read around any of their characters
_LF, _CR = b"\n\r"
_LONGEST_BYTES = 4 * LONGEST_LINE + 1
FIRST_BYTES, BLOCK_BYTES = 1 << 12, 1 << 21
FEWEST_LINES = 8  # fewer are read sooner one by one
_MOST_SHAPES, _MOST_TRIES = 32, 4  # for the lines of one length; the tries are those that come to little, in one block
_TOO_LONG = 255
_MANY_LINES, _PAUSE_BLOCKS = 2_000, 10  # after so many lines that mostly had no shape, none is sought for a while
_Group = tuple[Places, Bytes, Shape]


@dataclass(frozen=True, eq=False)
class TextBlock:
    """Whole lines of a log as UTF-8 bytes. Line `row` is `data[bounds[row]:bounds[row + 1]]`, with its LF or CRLF."""

    first_number: int
    data: bytearray
    bounds: Places

    @property
    def text(self) -> Bytes:
        return np.frombuffer(self.data, np.uint8)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def line(self, row: int) -> str:
        """One line, as `read_lines` gives it."""
        return self.data[self.bounds[row] : self.bounds[row + 1]].decode(errors="replace").replace("\r\n", "\n")

    def lines(self) -> list[str]:
        """All the lines."""
        text = self.data[self.bounds[0] : self.bounds[-1]].decode(errors="replace")
        *whole, last = text.replace("\r\n", "\n").split("\n")
        return [f"{line}\n" for line in whole] + [last] * bool(last)


def read_blocks(path: Path, sizes: Iterator[int], *, quiet: bool = False) -> Iterator[TextBlock]:
    """Blocks of about the `sizes`, in bytes. The lines before a fault are given before it is raised."""
    number = 1
    for data, stop in _pieces(path, sizes, quiet):
        bounds = _line_bounds(data, stop)
        block = TextBlock(number, data, bounds)
        number += len(block)
        for row in (bounds[1:] - bounds[:-1] >= LONGEST_LINE).nonzero()[0].tolist():
            if len(block.line(row)) >= LONGEST_LINE:
                yield from [TextBlock(block.first_number, data, bounds[: row + 1])] * bool(row)
                raise line_too_long(path)
        yield block


def _line_bounds(data: bytearray, stop: int) -> Places:
    """Where the lines begin and end. A CR that stands alone ends a line too, and is made an LF."""
    data[MARGIN - 1] = _LF
    text = np.frombuffer(data, np.uint8)[:stop]
    slices = [text[start : start + 2 * SLICE_BYTES] for start in range(0, stop, 2 * SLICE_BYTES)]
    ends = _sparse_places(np.concatenate([np.packbits(part == _LF, bitorder="little") for part in slices]))
    if data.find(_CR, MARGIN, stop) >= 0:
        returns = sum(int(np.count_nonzero(part == _CR)) for part in slices)
        if returns > np.count_nonzero(text.take(ends - 1) == _CR):
            text[(text == _CR) & np.append(text[1:] != _LF, True)] = _LF
            ends = np.flatnonzero(text == _LF)
    ends += 1
    return ends if ends[-1] == stop else np.append(ends, stop)


def _sparse_places(packed: Bytes) -> Places:
    """The indices of the bits that are set. It is quick while they lie eight or more apart."""
    places: Places = (packed != 0).nonzero()[0]
    bits = packed.take(places)
    below = bits - 1
    if (bits & below).any():
        return np.flatnonzero(np.unpackbits(packed, bitorder="little").view(bool))
    places <<= 3
    places += np.bitwise_count(below)
    return places


def _pieces(path: Path, sizes: Iterator[int], quiet: bool) -> Iterator[tuple[bytearray, int]]:
    """Buffers that hold whole lines in UTF-8, from MARGIN up to the index that is given with each."""
    rest, data, size = bytearray(), bytearray(), 0
    try:
        with open_bytes(path, quiet=quiet) as stream:
            if (encoding := declared_encoding(stream.peek(8))) not in (None, "utf-8-sig"):
                texts = (piece.encode() for piece in read_pieces(path, quiet=quiet) if piece)
                yield from ((bytearray(MARGIN) + text + bytes(MARGIN), MARGIN + len(text)) for text in texts)
                return
            stream.read(len(codecs.BOM_UTF8) if encoding else 0)
            while True:
                size = MARGIN + len(rest)
                data = bytearray(size + next(sizes) + MARGIN)
                data[MARGIN:size] = rest
                while size < len(data) - MARGIN and (more := stream.readinto1(memoryview(data)[size:-MARGIN])):
                    size += more
                if size < len(data) - MARGIN:
                    break
                stop = _last_end(data, size - (data[size - 1] == _CR))  # its LF may be yet to come
                rest, size = data[stop:size], 0
                if stop > MARGIN:
                    yield data, stop
                if len(rest) > _LONGEST_BYTES:
                    raise line_too_long(path)
            if is_cut(stream) and len(data[_last_end(data, size) : size].decode(errors="replace")) < LONGEST_LINE:
                size = _last_end(data, size)
    except InputError:
        if (stop := _last_end(data, size)) > MARGIN:
            yield data, stop
        raise
    if size > MARGIN:
        yield data, size


def _last_end(data: bytearray, size: int) -> int:
    feed = data.rfind(b"\n", MARGIN, size)
    return max(feed + 1, data.rfind(b"\r", max(feed, MARGIN), size) + 1, MARGIN)


def block_sizes() -> Iterator[int]:
    """The size of each block in bytes. The first are small, since many callers want only the start of a log."""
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
        """The frames of a block, or None if a header in it changes the format. The clock is applied last."""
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
        """The frames of some lines, and the stamp of each line that has one."""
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
