"""A table's cells as text, before anything is known about them, and such grids from delimited text."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from soh_gateway.api.errors import InputError
from soh_gateway.sources.tables.cursor import Cursor, Line, TextCursor
from soh_gateway.sources.text import read_lines

MOST_COLUMNS = 4096
HEAD_LINES, HEAD_CHARACTERS = 1000, 250_000  # the header lies within these
_SEPARATORS = ",;\t| "
_LEGACY_ENCODINGS = ("cp1252", "gb18030", "cp932", "cp1251", "cp850", "mac_roman")


class Exact(str):
    """The text of a workbook's number: its point is a decimal point, whatever the other cells look like."""

    __slots__ = ()


class Dated(str):
    """The text of a cell that a workbook holds as a date."""

    __slots__ = ()


@dataclass(frozen=True)
class Grid:
    """`place` begins messages. `after` gives the lines that follow a line, and warns of damage unless told not to."""

    place: str
    head: list[Line]
    after: Callable[[int, bool], Cursor]
    separator: str = ""


def head_of(lines: Iterable[Line]) -> list[Line]:
    """The first lines that are not blank."""
    head, size = [], 0
    for number, cells in itertools.islice(lines, HEAD_LINES):
        if text := "".join(cells).strip():
            head.append((number, cells))
        if (size := size + len(text) + len(cells)) > HEAD_CHARACTERS:
            break
    return head


def text_grids(path: Path) -> Iterator[list[Grid]]:
    """The ways to read a text file: for each separator, a grid in each encoding that it may be in."""
    heads: dict[str | None, list[str]] = {None: _first_lines(path, None)}
    text = "".join(heads[None])
    if not text.strip():
        raise InputError(f"{path}: the file is empty. Record or export it again")
    if "\ufffd" in text:
        heads |= {encoding: _first_lines(path, encoding) for encoding in _LEGACY_ENCODINGS}
        heads = dict(sorted(heads.items(), key=lambda item: "\ufffd" in "".join(item[1])))
    declared = re.match(r'"?sep=([^"\n])"?\n', text, re.IGNORECASE)
    for separator in declared[1] if declared else _SEPARATORS:
        if separator in text or separator == ",":
            yield [
                Grid(str(path), _head(lines, separator), partial(TextCursor, path, code, separator), separator)
                for code, lines in heads.items()
            ]


def _first_lines(path: Path, encoding: str | None) -> list[str]:
    kept, size = [], 0
    for line in itertools.islice(read_lines(path, quiet=True, encoding=encoding), HEAD_LINES):
        kept.append(line)
        if (size := size + len(line)) > HEAD_CHARACTERS:
            break
    return kept


def _head(lines: list[str], separator: str) -> list[Line]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        return head_of((reader.line_num, cells) for cells in reader)
    except csv.Error:  # an open quotation mark; reading the rows will say where
        return head_of(enumerate((line.rstrip("\n").split(separator) for line in lines), 1))
