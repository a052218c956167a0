"""A text file in blocks of whole lines, as UTF-8 bytes. They are the lines and the errors of `read_lines`."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from soh_gateway.api.errors import InputError
from soh_gateway.api.frames import Bytes
from soh_gateway.sources.logs.bytewise import SLICE_BYTES, Places
from soh_gateway.sources.text import LONGEST_LINE, is_cut, line_too_long, open_bytes, read_lines, utf8_mark

MARGIN = 48  # bytes before and after a block's lines, so that words can be read around any of their characters
_LF, _CR = b"\n\r"
_LONGEST_BYTES = 4 * LONGEST_LINE + 1


@dataclass(frozen=True, eq=False)
class TextBlock:
    """Line `row` is `data[bounds[row]:bounds[row + 1]]`. It ends in LF or CRLF, unless the file ends without."""

    first_number: int
    data: bytearray
    bounds: Places

    @property
    def text(self) -> Bytes:
        return np.frombuffer(self.data, np.uint8)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def part(self, start: int, stop: int) -> "TextBlock":
        """Some of the lines."""
        return TextBlock(self.first_number + start, self.data, self.bounds[start : stop + 1])

    def line(self, row: int) -> str:
        """One line, as `read_lines` gives it."""
        return self.data[self.bounds[row] : self.bounds[row + 1]].decode(errors="replace").replace("\r\n", "\n")

    def lines(self) -> list[str]:
        """All of them."""
        text = self.data[self.bounds[0] : self.bounds[-1]].decode(errors="replace")
        *whole, last = text.replace("\r\n", "\n").split("\n")
        return [f"{line}\n" for line in whole] + [last] * bool(last)


def read_blocks(
    path: Path, sizes: Iterator[int], *, quiet: bool = False, encoding: str | None = None
) -> Iterator[TextBlock]:
    """Blocks of about the `sizes`, in bytes. The lines before a fault are given before it is raised."""
    number = 1
    for data, stop in _pieces(path, sizes, quiet, encoding):
        bounds = _line_bounds(data, stop)
        block = TextBlock(number, data, bounds)
        number += len(block)
        for row in (bounds[1:] - bounds[:-1] >= LONGEST_LINE).nonzero()[0].tolist():
            if len(block.line(row)) >= LONGEST_LINE:
                yield from [block.part(0, row)] * bool(row)
                raise line_too_long(path)
        yield block


def _line_bounds(data: bytearray, stop: int) -> Places:
    """A CR that stands alone ends a line too, and is made an LF."""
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
    """Of the bits that are set. It is quick while they lie eight or more apart."""
    places: Places = (packed != 0).nonzero()[0]
    bits = packed.take(places)
    below = bits - 1
    if (bits & below).any():
        return np.flatnonzero(np.unpackbits(packed, bitorder="little").view(bool))
    places <<= 3
    places += np.bitwise_count(below)
    return places


def _pieces(path: Path, sizes: Iterator[int], quiet: bool, encoding: str | None) -> Iterator[tuple[bytearray, int]]:
    """Whole lines from MARGIN up to a place."""
    with open_bytes(path, quiet=True) as stream:
        mark = utf8_mark(stream.peek(8), encoding)
    if mark is None:
        return _recoded(read_lines(path, quiet=quiet, encoding=encoding), sizes)
    return _unchanged(path, sizes, quiet, len(mark))


def _unchanged(path: Path, sizes: Iterator[int], quiet: bool, skip: int) -> Iterator[tuple[bytearray, int]]:
    rest, data, size = bytearray(), bytearray(), 0
    try:
        with open_bytes(path, quiet=quiet) as stream:
            stream.read(skip)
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


def _recoded(lines: Iterator[str], sizes: Iterator[int]) -> Iterator[tuple[bytearray, int]]:
    for size in sizes:
        data, fault = bytearray(MARGIN), None
        try:
            for line in lines:
                data += line.encode()
                if len(data) > MARGIN + size:
                    break
        except InputError as error:
            fault = error
        if len(data) > MARGIN:
            yield data + bytes(MARGIN), len(data)
        if fault:
            raise fault
        if len(data) == MARGIN:
            return
