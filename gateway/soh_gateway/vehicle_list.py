"""A depot's vehicles from a CSV file, as a spreadsheet saves it."""

import csv
import difflib
import io
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from soh_gateway.core.errors import InputError
from soh_gateway.list_file import read_list

_TEXTS = ("id", "vin", "chemistry")
_NUMBERS = ("nominal_ah", "cells_in_series", "baseline_ah", "end_of_life_percent")
_NEEDED = ("id", "nominal_ah")
_EMPTY = ("", "-", "n/a", "na", "null", "none", "#n/a")
_SUMS = ("total", "totals", "sum")
_FIX = "The list needs a header with id and nominal_ah, and may have vin"


def read_vehicles(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """The place and the values of each row. Columns of the operator's own, such as a number plate, are left alone."""
    text = unicodedata.normalize("NFKC", read_list(path, "Check vehicles in [depot]"))  # full-width letters
    try:
        readers = {mark: csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True) for mark in ",;\t|"}
        mark, heads = next((m, h) for m, r in readers.items() for row in r if set(_NEEDED) <= set(h := _heads(row)))
        rows = [(readers[mark].line_num, [cell.strip() for cell in row]) for row in readers[mark]]
    except (StopIteration, csv.Error):
        raise InputError(f"{path}: this is not a vehicle list in CSV. {_FIX}") from None
    _check_heads(path, heads)
    for number, row in rows:
        if not any(row) or row[0].startswith("#") or row[0].lower() in _SUMS or _heads(row) == heads:
            continue
        place = f"{path}: line {number}"
        if any(row[len(heads) :]):
            raise InputError(f"{place}: there are more cells than titles. Write a decimal point, or quote the cell")
        cells = {head: cell for head, cell in zip(heads, row, strict=False) if cell.lower() not in _EMPTY}
        texts = {key: cells[key] for key in _TEXTS if key in cells}
        yield place, texts | {key: _number(cells[key], key, place, mark) for key in _NUMBERS if key in cells}


def _heads(row: list[str]) -> list[str]:
    return [re.sub(r"[\W_]+", "_", cell.lower().replace("%", "percent")).strip("_") for cell in row]


def _check_heads(path: Path, heads: list[str]) -> None:
    known = (*_TEXTS, *_NUMBERS)
    for head in heads:
        if head in known and heads.count(head) > 1:
            raise InputError(f"{path}: the column {head} is there twice. Remove one")
        if near := difflib.get_close_matches(head, set(known) - set(heads), n=1, cutoff=0.8):
            raise InputError(f"{path}: the column {head!r} is unknown. Did you mean {near[0]!r}?")


def _number(cell: str, key: str, place: str, mark: str) -> float:
    digits = re.sub(r"(?i)\s|(ah|%)$", "", cell)
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}" if mark == "," else r"[1-9]\d{0,2}[.,]\d{3}", digits):
        raise InputError(f"{place}: {key} is {cell!r}, which can be read in two ways. Write no thousands separator")
    if not re.fullmatch(r"\+?\d{1,12}([.,]\d*)?([eE][+-]?\d\d?)?", digits):
        raise InputError(f"{place}: {key} is {cell[:40]!r}, but must be a number, like 302.5")
    value = float(digits.replace(",", "."))
    return int(value) if value.is_integer() else value
