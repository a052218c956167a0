"""One pass over a table's lines."""

import csv
import itertools
from collections.abc import Iterator
from pathlib import Path

from soh_gateway.api.errors import InputError
from soh_gateway.sources.logs.textblocks import TextBlock, read_blocks

Line = tuple[int, list[str]]  # its number and its cells

BLOCK_BYTES = 1 << 21
_LINES_AT_ONCE = 500


class Cursor:
    """Gives the lines as cells."""

    def __init__(self, lines: Iterator[Line]) -> None:
        self._lines, self._ahead = lines, list[Line]()

    def take(self, count: int) -> tuple[list[Line], bool]:
        """The next lines, and whether they are the last."""
        lines = self._ahead + list(itertools.islice(self._lines, count - len(self._ahead)))
        self._ahead = list(itertools.islice(self._lines, 1))
        return lines, not self._ahead

    def text(self) -> TextBlock | None:
        """Some of the next lines as they stand in the file, if it is text. They stay the next until `skip`."""
        return None

    def skip(self) -> None:
        """Goes past what `text` gave."""


class TextCursor(Cursor):
    """Begins after the line `start` of delimited text."""

    def __init__(self, path: Path, encoding: str | None, separator: str, start: int, quiet: bool) -> None:
        self._path, self._separator = path, separator
        self._blocks = read_blocks(path, itertools.repeat(BLOCK_BYTES), quiet=quiet, encoding=encoding)
        self._block: TextBlock | None = None
        self._number = start  # of the last line that was read
        super().__init__(self._cells())

    def _rest(self) -> TextBlock | None:
        """What is left of this block, or of the next that has any."""
        while not (block := self._block) or (row := self._number + 1 - block.first_number) >= len(block):
            self._block = next(self._blocks, None)
            if self._block is None:
                return None
        return block.part(row, len(block))

    def take(self, count: int) -> tuple[list[Line], bool]:
        lines = list(itertools.islice(self._lines, count))
        return lines, self._rest() is None

    def text(self) -> TextBlock | None:
        return self._rest() if self._separator.isascii() and self._separator != " " else None

    def skip(self) -> None:
        self._number += len(self._rest() or ())

    def _texts(self) -> Iterator[str]:
        while block := self._rest():
            part = block.part(0, _LINES_AT_ONCE)
            if not part.data[part.bounds[0] : part.bounds[-1]].strip(f" \t\r\n{self._separator}".encode()):
                self._number += len(part) - 1  # one blank line stands for them all
                part = part.part(len(part) - 1, len(part))
            for number, line in enumerate(part.lines(), part.first_number):
                if number != self._number + 1:  # it was skipped
                    break
                self._number = number
                yield line

    def _cells(self) -> Iterator[Line]:
        separator = self._separator
        lines = map(str.strip, self._texts()) if separator == " " else self._texts()
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            while True:
                first = self._number + 1
                if (cells := next(reader, None)) is None:
                    return
                more = self._number - first
                if more and any(cell.count(separator) >= more * (len(cells) - 1) for cell in cells):
                    raise csv.Error(f"one quoted cell takes in the rows up to line {self._number}")
                yield first, cells
        except csv.Error as error:
            raise InputError(f"{self._path}: line {first}: {error}. Check the quotation marks") from None
