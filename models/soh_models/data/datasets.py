"""Reads a training dataset: `dataset.toml`, `labels.csv` and one table of charges for each battery.

Each session goes through the daemon's own meter and detector.
"""

import logging
import tomllib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from soh_gateway import Battery, Charge, Dataset, Example, Floats, InputError, Rows, Samples, find_charges, read_table

_CHEMISTRIES = ("nmc", "nca", "lco", "lfp")
_PLAUSIBLE_SOH = (1, 200)
_REQUIRED = ("session", "time_s", "voltage_v", "current_a")
_OPTIONAL = ("temperature_c", "counted_ah", "soc_pct", "cell_max_v", "cell_min_v", "temp_min_c")
_CELL_V, _CELSIUS, _MOST_C = (0.5, 5.5), (-60.0, 150.0), 50
_MOST_TAKEN = 2  # times the nominal capacity, in one charge

log = logging.getLogger(__name__)


class Label(NamedTuple):
    """A row of `labels.csv`."""

    soh_percent: float
    line: int


def subset(dataset: Dataset, batteries: Sequence[str]) -> Dataset:
    """The dataset with only these batteries, in this order."""
    return replace(dataset, examples=tuple(e for name in batteries for e in dataset.examples if e.battery == name))


def require_batteries(wanted: Iterable[str], known: Collection[str]) -> None:
    """Raises InputError for a battery that the dataset lacks."""
    for name in wanted:
        if name not in known:
            raise InputError(f"the dataset has no battery {name!r}. It has: {', '.join(sorted(known))}")


def read_dataset(
    folder: Path | Sequence[Path],
    batteries: Collection[str] | None = None,
    progress: Callable[[str], None] = lambda text: None,
) -> Dataset:
    """All batteries, or the chosen ones, of one folder or of several with the same type of battery."""
    folders = [folder] if isinstance(folder, Path) else folder
    dataset = _describe(folders)
    homes: dict[str, tuple[Path, dict[int, Label]]] = {}
    for home in folders:
        for name, labels in _read_labels(home / "labels.csv", dataset.battery_type).items():
            if name in homes:
                raise InputError(
                    f"the battery {name!r} is in both {homes[name][0]} and {home}. If it is the same one, leave the "
                    "older dataset out; if not, rename one ('export' takes --gateway)"
                )
            homes[name] = home, labels
    require_batteries(batteries or (), homes)
    names = list(dict.fromkeys(batteries or sorted(homes)))
    examples: list[Example] = []
    for number, name in enumerate(names, 1):
        home, labels = homes[name]
        progress(f"reading battery {number} of {len(names)}: {name}, {len(labels)} charges")
        examples += _read_battery(home, name, labels, dataset.battery_type)
    return replace(dataset, examples=tuple(examples))


def _describe(folders: Sequence[Path]) -> Dataset:
    """The folders as one dataset, without its examples."""
    parts = [_read_description(folder / "dataset.toml") for folder in folders]
    for folder, part in zip(folders, parts, strict=True):
        for key in ("chemistry", "nominal_ah", "cells_in_series"):
            if (own := getattr(part.battery_type, key)) != (first := getattr(parts[0].battery_type, key)):
                raise InputError(
                    f"{folder / 'dataset.toml'}: {key} is {own}, but {folders[0]} has {first}. "
                    "A model is for one type of battery: train on each apart"
                )
    name, credit, licence = (
        "; ".join(dict.fromkeys(getattr(part, key) for part in parts)) for key in ("name", "credit", "licence")
    )
    return Dataset(name, credit, licence, parts[0].battery_type, ())


def _read_description(path: Path) -> Dataset:
    try:
        values: dict[str, Any] = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. A dataset is a folder with dataset.toml and labels.csv") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML in UTF-8: {error}") from None
    nominal_ah, cells = values.get("nominal_ah", "missing"), values.get("cells_in_series", 1)
    chemistry = str(values.get("chemistry")).lower()
    if type(nominal_ah) not in (int, float) or not 0 < nominal_ah < 1e6:
        raise InputError(f"{path}: nominal_ah must be a number above 0, not {nominal_ah!r}")
    if type(cells) is not int or cells < 1:
        raise InputError(f"{path}: cells_in_series must be a whole number from 1 up, not {cells!r}")
    if chemistry not in _CHEMISTRIES:
        raise InputError(f"{path}: chemistry must be one of {', '.join(_CHEMISTRIES)}, not {values.get('chemistry')!r}")
    name = str(values.get("name", path.absolute().parent.name))
    credit, licence = (str(values.get(key, "none stated")) for key in ("credit", "licence"))
    return Dataset(name, credit, licence, Battery(name, float(nominal_ah), cells, chemistry), ())


def _read_labels(path: Path, battery_type: Battery) -> dict[str, dict[int, Label]]:
    """By battery and session."""
    labels: dict[str, dict[int, Label]] = {}
    for rows in read_table(path, ("battery", "session", "capacity_ah"), ("cycle", "place")):
        soh = 100 * rows.numbers("capacity_ah", required=True) / battery_type.nominal_ah
        for row, (cell, session) in enumerate(zip(rows.cells["battery"], _sessions(rows).tolist(), strict=True)):
            name = cell.strip()
            if not name or "/" in name or "\0" in name:
                rows.fail(row, f"the battery {name!r} must be the name of a file in the folder, without .csv.gz")
            if not _PLAUSIBLE_SOH[0] <= soh[row] <= _PLAUSIBLE_SOH[1]:
                rows.fail(row, f"capacity_ah is {soh[row]:.0f} % of nominal_ah. Check that both are in Ah")
            if session in labels.setdefault(name, {}):
                rows.fail(row, f"session {session:.0f} of {name} is labelled twice. Remove one row")
            labels[name][int(session)] = Label(float(soh[row]), rows.lines[row])
    if not labels:
        raise InputError(f"{path}: there are no labels. Add a row for each charge")
    return labels


def _sessions(rows: Rows) -> Floats:
    """The column `session`."""
    sessions = rows.numbers("session", required=True)
    if len(broken := np.flatnonzero(sessions % 1)):
        rows.fail(int(broken[0]), "session must be a whole number")
    return sessions


def _read_battery(folder: Path, name: str, labels: Mapping[int, Label], battery_type: Battery) -> list[Example]:
    """The labelled sessions, in order."""
    path, plain = folder / f"{name}.csv.gz", folder / f"{name}.csv"
    path = plain if plain.exists() and not path.exists() else path
    if not path.exists():
        line = min(label.line for label in labels.values())
        raise InputError(f"{folder / 'labels.csv'}: line {line}: there is no {path.name}. Add it, or correct the name")
    table = _possible(path, _read_rows(path), battery_type)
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


def _read_rows(path: Path) -> Samples:
    """The rows, sorted by session."""
    blocks: dict[str, list[Floats]] = {"session": [np.empty(0)], "time_s": [np.empty(0)]}
    for rows in read_table(path, _REQUIRED, _OPTIONAL):
        columns = {name: rows.numbers(name, required=name == "time_s") for name in rows.cells if name != "session"}
        for name, values in {**columns, "session": _sessions(rows), "line": np.array(rows.lines, float)}.items():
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
