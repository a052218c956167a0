"""Refuses a table that mixes the rows of several vehicles or batteries."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from soh_gateway.api.errors import InputError
from soh_gateway.api.samples import Floats, Samples, join
from soh_gateway.sources.tables.numbers import is_missing
from soh_gateway.sources.tables.reader import Rows

_VEHICLE = re.compile(
    r"(?i:van|bus|truck|lorry|car|taxi|forklift|vehicle)[\s#_-]*\d+|(?=\d*[A-Z])[A-Z\d]{13}\d{4}"
)  # a fleet number or a VIN
_ROWS_AT_ONCE = 200_000
# The next four limits are assumed.
_CONCURRENT_S = 1200  # vehicles that report at the same time each have a row within this
_JUMP_POINTS, _JUMP_SHARE = 2, 0.01  # the least difference in SOC, or in voltage, that tells two batteries apart
_SAME_CURRENT = 0.05  # as a share of the highest
_FIX = "Save each battery's rows apart"


class OneOwner:
    """Checks the columns whose title or whose values say that they name a vehicle or a battery."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}

    def check(self, rows: Rows) -> None:
        """Raises InputError at the first row with another name."""
        for column, title in rows.titles.items():
            if column not in rows.cells:  # the rows were chosen by it
                continue
            is_titled = column in ("whose rows", "battery")
            if not (is_titled or (column in rows.labels and _VEHICLE.fullmatch(rows.cells[column][0].strip()))):
                continue
            for cell in dict.fromkeys(rows.cells[column]):
                is_name = not is_missing(cell) if is_titled else _VEHICLE.fullmatch(cell.strip())
                if is_name and (first := self._names.setdefault(column, cell.strip())) != cell.strip():
                    text = f"this row is of {cell[:40]!r}, and others of {first[:40]!r}, by the column {title!r}"
                    rows.fail(rows.cells[column].index(cell), f"{text}. {_FIX}, or use 'replay --vehicles'")


class OneBattery:
    """Finds a column of any title whose values each have their own course of SOC or voltage, as vehicles do.

    The states, modes or places of one battery have not: its SOC goes on from the row before, whatever that row's label.
    """

    def __init__(self, place: str) -> None:
        self._place = place
        self._held: list[Samples] = []
        self._codes: dict[str, dict[str, int]] = {}

    def add(self, rows: Rows, time_s: Floats, signals: Mapping[str, Floats]) -> None:
        """Takes the next rows, and checks those so far once they are many."""
        if not rows.labels:
            return
        columns = {name: signals[name] for name in ("voltage_v", "current_a", "soc_pct") if name in signals}
        columns |= {label: self._coded(label, rows.cells[label]) for label in rows.labels}
        self._held.append(Samples(time_s, columns))
        if sum(map(len, self._held)) >= _ROWS_AT_ONCE:
            self.check()

    def _coded(self, label: str, cells: Sequence[str]) -> Floats:
        codes = self._codes.setdefault(label, {})
        for cell in dict.fromkeys(cells):
            codes.setdefault(cell, len(codes))
        return np.fromiter(map(codes.__getitem__, cells), float, len(cells))

    def check(self) -> None:
        """Raises InputError if the rows since the last check are of several batteries."""
        rows = join(self._held)
        rows = rows.take(np.argsort(rows.time_s, kind="stable"))
        for label, codes in self._codes.items():
            if len(codes) > 1 and any(_is_mixed(rows, label, signal) for signal in ("soc_pct", "voltage_v")):
                names = ", ".join(repr(name[:40]) for name in list(codes)[:3])
                raise InputError(
                    f"{self._place}: the {label} ({names}) tells apart several batteries, since each of its values has "
                    f"its own SOC or voltage. {_FIX}; if they are all of one, remove that column"
                )
        self._held, self._codes = [], {}


def _is_mixed(rows: Samples, label: str, signal: str) -> bool:
    """Whether the signal jumps where the label changes, and lands where it last was under the new label."""
    is_read = rows[signal] > 0  # a BMS that is asleep may show 0
    time_s, codes, values, amps = (
        column[is_read] for column in (rows.time_s, rows[label], rows[signal], rows["current_a"])
    )
    by_label = np.argsort(codes, kind="stable")
    is_return = (np.diff(codes[by_label]) == 0) & (np.diff(by_label) > 1)
    left, back = by_label[:-1][is_return], by_label[1:][is_return]
    jump = np.abs(values[back] - values[back - 1])
    if signal == "soc_pct":
        is_jump = jump >= _JUMP_POINTS
    else:  # a change of current moves the voltage of one battery too
        is_steady = np.abs(amps[back] - amps[back - 1]) <= _SAME_CURRENT * np.fmax.reduce(np.abs(amps), initial=0)
        is_jump = is_steady & (jump >= _JUMP_SHARE * values[back])
    resumes = (np.abs(values[back] - values[left]) < jump / 2) & (time_s[back] - time_s[left] <= _CONCURRENT_S)
    return bool((is_jump & resumes).sum() >= max(5, 2 / 3 * is_jump.sum(), len(back) / 20))
