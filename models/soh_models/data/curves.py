"""One battery's table of a dataset. Each session goes through the daemon's own meter and detector."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from soh_gateway import Battery, Charge, Example, Floats, InputError, Rows, Samples, find_charges, read_table

_REQUIRED = ("session", "time_s", "voltage_v", "current_a")
_OPTIONAL = ("temperature_c", "counted_ah", "soc_pct", "cell_max_v", "cell_min_v", "temp_min_c")
_CELL_V, _CELSIUS, _MOST_C = (0.5, 5.5), (-60.0, 150.0), 50
_MOST_TAKEN = 2  # times the nominal capacity, in one charge

log = logging.getLogger(__name__)


class Label(NamedTuple):
    """A row of `labels.csv`."""

    soh_percent: float
    line: int


def sessions_of(rows: Rows) -> Floats:
    """The column `session`."""
    sessions = rows.numbers("session", required=True)
    if len(broken := np.flatnonzero(sessions % 1)):
        rows.fail(int(broken[0]), "session must be a whole number")
    return sessions


def read_battery(folder: Path, name: str, labels: Mapping[int, Label], battery_type: Battery) -> list[Example]:
    """The labelled sessions, in order."""
    path, plain = folder / f"{name}.csv.gz", folder / f"{name}.csv"
    path = plain if plain.exists() and not path.exists() else path
    if not path.exists():
        line = min(label.line for label in labels.values())
        raise InputError(f"{folder / 'labels.csv'}: line {line}: there is no {path.name}. Add it, or correct the name")
    table = _possible(path, _read(path), battery_type)
    examples, chargeless = [], []
    for session, label in sorted(labels.items()):
        rows = table.take(slice(*np.searchsorted(table["session"], [session, session + 1])))
        if not len(rows):
            raise InputError(
                f"{folder / 'labels.csv'}: line {label.line}: session {session} has no rows in {path.name}. "
                "Add them, or remove the label"
            )
        examples.append(Example(name, session, _charge(path, rows, battery_type), label.soh_percent))
        if examples[-1].charge is None:
            chargeless.append(f"{path}: line {rows['line'][0]:.0f}: session {session} holds no charge")
    if len(chargeless) == len(examples):
        raise InputError(
            f"{chargeless[0]}, nor does any other. Charging current must be positive, and time_s in seconds"
        )
    if chargeless:
        log.warning("%s (%d in all). A charge is 2 minutes or more of positive current", chargeless[0], len(chargeless))
    return examples


def _read(path: Path) -> Samples:
    """The rows, sorted by session."""
    blocks: dict[str, list[Floats]] = {"session": [np.empty(0)], "time_s": [np.empty(0)]}
    for rows in read_table(path, _REQUIRED, _OPTIONAL):
        columns = {name: rows.numbers(name, required=name == "time_s") for name in rows.cells if name != "session"}
        for name, values in {**columns, "session": sessions_of(rows), "line": np.array(rows.lines, float)}.items():
            blocks.setdefault(name, []).append(values)
    columns = {name: np.concatenate(parts) for name, parts in blocks.items()}
    return Samples(columns.pop("time_s"), columns).take(np.argsort(columns["session"], kind="stable"))


def _possible(path: Path, table: Samples, battery_type: Battery) -> Samples:
    """A stray value that no battery can show counts as missing. If most are such, the unit is wrong."""
    cells, most_a = battery_type.cells_in_series or 1, _MOST_C * battery_type.nominal_ah
    limits = {
        "voltage_v": (cells * _CELL_V[0], cells * _CELL_V[1]),
        "current_a": (-most_a, most_a),
        "temperature_c": _CELSIUS,
        "temp_min_c": _CELSIUS,
        "soc_pct": (0, 100),
        "cell_max_v": _CELL_V,
        "cell_min_v": _CELL_V,
    }
    for name, (low, high) in limits.items():
        values = table[name]
        if (is_wrong := (values < low) | (values > high)).any():
            row = np.argmax(is_wrong)
            fault = f"{path}: line {table['line'][row]:.0f}: {name} is {values[row]:g}, outside {low:g} to {high:g}"
            if is_wrong.sum() > len(table.known(name)) / 2:
                raise InputError(f"{fault}, like most. Check its unit, and nominal_ah and cells_in_series")
            log.warning("%s. Such values count as missing (%d in all)", fault, is_wrong.sum())
            table = table.with_columns(**{name: np.where(is_wrong, np.nan, values)})
    return table


def _charge(path: Path, rows: Samples, battery_type: Battery) -> Charge | None:
    """The session's largest charge."""
    if len(backwards := np.flatnonzero(np.diff(rows.time_s) < 0)):
        line = rows["line"][backwards[0] + 1]
        raise InputError(f"{path}: line {line:.0f}: time_s goes back. Sort each session's rows")
    signals = {name: rows[name] for name in rows.columns if name not in ("session", "line", "temperature_c")}
    warmth = {"temp_max_c": rows["temperature_c"], "temp_min_c": rows["temperature_c"]}
    charges = find_charges(Samples(rows.time_s, warmth | signals), battery_type)
    charge = max(charges, key=lambda charge: charge.charge_ah, default=None)
    if charge and np.isfinite(counted := charge.samples["counted_ah"]).all():
        charge = replace(charge, samples=charge.samples.with_columns(charge_ah=counted - counted[charge.first]))
    if charge and not 0 < charge.charge_ah <= _MOST_TAKEN * battery_type.nominal_ah:
        raise InputError(
            f"{path}: line {rows['line'][0]:.0f}: session {rows['session'][0]:.0f} takes in {charge.charge_ah:.4g} Ah, "
            f"and nominal_ah is {battery_type.nominal_ah:g}. Check that time is in seconds and current in amperes"
        )
    return charge
