"""CSV in which text stays text when a spreadsheet opens it."""

import csv
from collections.abc import Iterable, Sequence
from typing import TextIO

_FORMULA = tuple("=+-@\uff1d\uff0b\uff0d\uff20")  # the last four are their full-width forms


def write_csv(stream: TextIO, heads: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """None is an empty cell. Text that could pass for a formula gets an apostrophe in front; numbers never do."""
    writer = csv.writer(stream)
    writer.writerow(heads)
    writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    # Where a spreadsheet expects semicolons or tabs, it begins a cell after each, and after a line break.
    marked, is_start = [], True
    for letter in value:
        marked.append(f"'{letter}" if is_start and letter in _FORMULA else letter)
        is_start = letter in ";\t\r\n" or (is_start and (letter.isspace() or letter == '"'))
    return "".join(marked)
