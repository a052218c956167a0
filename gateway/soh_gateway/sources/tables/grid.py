"""A table's cells as text, before its header is found, and the ways to split a text file into such cells."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from soh_gateway.api.errors import InputError
from soh_gateway.files import read_csv, read_lines

MOST_COLUMNS = 4096
HEAD_LINES, HEAD_CHARACTERS = 1000, 250_000  # the header lies within these
_SEPARATORS = ",;\t| "
# Older programs spell titles such as "Temp (°C)" or "总电压" in these. None is guessed from the file's bytes: the
# header is taken in the spelling whose titles are known, and the rows below it in the same one.
_CODE_PAGES = ("cp1252", "gb18030", "cp932", "cp1251", "cp850", "mac_roman")
_CELL_BYTES = 40

Block = tuple[Sequence[int], list[list[str]] | NDArray[np.bytes_]]  # line numbers, and the cells row by row


class Exact(str):
    """The text of a workbook's number: its point is a decimal point, whatever the other cells look like."""

    __slots__ = ()


class Dated(str):
    """The text of a cell that a workbook holds as a date."""

    __slots__ = ()


class ArrayCells(Sequence[str]):
    """A column that numpy has read. Its cells become strings only when they are asked for."""

    def __init__(self, array: NDArray[np.bytes_]) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, row: Any) -> Any:
        return list(ArrayCells(self.array[row])) if isinstance(row, slice) else self.array[row].decode()

    def __iter__(self) -> Iterator[str]:
        return map(bytes.decode, self.array.tolist())


def as_array(cells: Sequence[str]) -> NDArray[np.bytes_]:
    """A column as an array of UTF-8 bytes. A cell that is far too long for a time or a number is cut."""
    return cells.array if isinstance(cells, ArrayCells) else np.array([cell.encode() for cell in cells], "S128")


def distinct(cells: Sequence[str]) -> tuple[Sequence[str], NDArray[np.intp]]:
    """A column's cells without repeats, if those are quick to find, and for each row the index of its cell."""
    if not isinstance(cells, ArrayCells) or (words := cells.array[:, None].view(np.uint64))[:, 1].any():
        return cells, np.arange(len(cells))
    found, index = np.unique(words[:, 0], return_inverse=True)  # up to 8 bytes are one number, which sorts quickly
    return ArrayCells(found.view("S8")), index


@dataclass(frozen=True)
class Grid:
    """The cells of a sheet, or of a text file that is split at one `separator`. `place` begins messages about it.

    `head` has the first rows with their line numbers. `blocks(line, size, quiet)` gives the rows below a line.
    """

    place: str
    head: list[tuple[int, list[str]]]
    blocks: Callable[[int, int, bool], Iterator[Block]]
    separator: str = ""


def head_of(rows: Iterable[list[str]], numbers: Iterable[int]) -> list[tuple[int, list[str]]]:
    """The first rows that are not blank, with their line numbers."""
    head, size = [], 0
    for number, cells in itertools.islice(zip(numbers, rows, strict=False), HEAD_LINES):
        if text := "".join(cells).strip():
            head.append((number, cells))
        if (size := size + len(text) + len(cells)) > HEAD_CHARACTERS:
            break
    return head


def text_grids(path: Path) -> Iterator[list[Grid]]:
    """For each separator that a text file may have, a grid for each spelling that its titles may have."""
    heads = {"utf-8": _first_lines(path, "utf-8")}
    text = "".join(heads["utf-8"])
    if not text.strip():
        raise InputError(f"{path}: the file is empty. Record or export it again")
    if "\ufffd" in text:  # of spellings whose titles are known equally well, the first without a lost letter is taken
        heads |= {encoding: _first_lines(path, encoding) for encoding in _CODE_PAGES}
        heads = dict(sorted(heads.items(), key=lambda item: "\ufffd" in "".join(item[1])))
    declared = re.match(r'"?sep=([^"\n])"?\n', text, re.IGNORECASE)
    for separator in declared[1] if declared else _SEPARATORS:
        if separator in text or separator == ",":
            yield [
                Grid(str(path), _head(path, lines, separator), partial(_blocks, path, encoding, separator), separator)
                for encoding, lines in heads.items()
            ]


def _first_lines(path: Path, encoding: str) -> list[str]:
    kept, size = [], 0
    for line in itertools.islice(read_lines(path, quiet=True, encoding=encoding), HEAD_LINES):
        kept.append(line)
        if (size := size + len(line)) > HEAD_CHARACTERS:
            break
    return kept


def _head(path: Path, lines: list[str], separator: str) -> list[tuple[int, list[str]]]:
    try:
        numbers, rows = read_csv(path, lines, separator)
    except InputError:  # a quotation mark is never closed; if it is below the header, reading the rows will say where
        numbers, rows = read_csv(path, (line.replace('"', "") for line in lines), separator)
    return head_of(rows, numbers)


def _blocks(path: Path, encoding: str, separator: str, after: int, size: int, quiet: bool) -> Iterator[Block]:
    whole = read_lines(path, quiet=quiet, encoding=encoding)
    rest = itertools.islice((f"{line.strip()}\n" for line in whole) if separator == " " else whole, after, None)
    while lines := list(itertools.islice(rest, size)):
        if (array := _loaded(lines, separator)) is not None:
            yield range(after + 1, after + 1 + len(lines)), array
            after += len(lines)
        else:  # a quoted cell may go on below these lines
            numbers, rows = read_csv(
                path, itertools.chain(lines, rest), separator, first=after + 1, most=size, strict=True
            )
            yield numbers, rows
            after = numbers[-1] + "".join(rows[-1]).count("\n")


def _loaded(lines: list[str], separator: str) -> NDArray[np.bytes_] | None:
    """The cells by numpy's reader, which is several times as fast as csv's. None unless rows are even, plain ASCII."""
    text = "".join(lines)
    if text.isascii() and '"' not in text and "\0" not in text and separator != " " and lines[0] != "\n":
        with suppress(ValueError):
            array = np.loadtxt(lines, f"S{_CELL_BYTES}", None, separator, ndmin=2)
            characters = array[..., None].view(np.uint8)
            if len(array) == len(lines) and not characters[..., -1].any():  # no line was blank, and no cell was cut
                return np.strings.lstrip(array, b" ") if (characters[..., 0] == ord(" ")).any() else array
    return None
