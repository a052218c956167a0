"""Training datasets: `dataset.toml`, `labels.csv` and one table of charges for each battery."""

import tomllib
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from soh_gateway import Battery, Dataset, Example, Floats, InputError, Rows, Samples, find_charges, read_table

_CURVE_COLUMNS = ("session", "time_s", "voltage_v", "current_a")
_CHEMISTRIES = ("nmc", "nca", "lco", "lfp")
_PLAUSIBLE_SOH = (1, 200)


def batteries_of(dataset: Dataset) -> list[str]:
    """The names of a dataset's batteries, sorted."""
    return sorted({example.battery for example in dataset.examples})


def subset(dataset: Dataset, batteries: Collection[str]) -> Dataset:
    """The dataset with only these batteries."""
    return replace(dataset, examples=tuple(example for example in dataset.examples if example.battery in batteries))


def require_batteries(wanted: Iterable[str], known: Collection[str]) -> None:
    """Raises InputError for a battery that the dataset lacks."""
    for name in wanted:
        if name not in known:
            raise InputError(f"the dataset has no battery {name!r}. It has: {', '.join(sorted(known))}")


def read_dataset(
    folder: Path, batteries: Collection[str] | None = None, progress: Callable[[str], None] = lambda text: None
) -> Dataset:
    """All batteries, or the chosen ones. Each record goes through the daemon's own meter and detector."""
    dataset = _read_description(folder / "dataset.toml")
    labels = _read_labels(folder / "labels.csv", dataset.battery_type)
    require_batteries(batteries or (), labels)
    names = sorted(set(batteries or labels))
    examples: list[Example] = []
    for number, name in enumerate(names, 1):
        progress(f"reading battery {number} of {len(names)}: {name}, {len(labels[name])} charges")
        examples += _read_battery(folder, name, labels[name], dataset.battery_type)
    return replace(dataset, examples=tuple(examples))


def _read_description(path: Path) -> Dataset:
    try:
        values: dict[str, Any] = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. A dataset is a folder with dataset.toml and labels.csv") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML in UTF-8: {error}") from None
    nominal_ah, cells = values.get("nominal_ah"), values.get("cells_in_series", 1)
    chemistry = str(values.get("chemistry")).lower()
    if not isinstance(nominal_ah, int | float) or not 0 < nominal_ah < 1e6:
        raise InputError(f"{path}: nominal_ah must be a number above 0, not {nominal_ah!r}")
    if not isinstance(cells, int) or cells < 1:
        raise InputError(f"{path}: cells_in_series must be a whole number from 1 up, not {cells!r}")
    if chemistry not in _CHEMISTRIES:
        raise InputError(f"{path}: chemistry must be one of {', '.join(_CHEMISTRIES)}, not {values.get('chemistry')!r}")
    name = str(values.get("name", path.absolute().parent.name))
    credit, licence = (str(values.get(key, "none stated")) for key in ("credit", "licence"))
    return Dataset(name, credit, licence, Battery(name, float(nominal_ah), cells, chemistry), ())


def _sessions(rows: Rows) -> Floats:
    sessions = rows.numbers("session", required=True)
    if len(broken := np.flatnonzero(sessions % 1)):
        rows.fail(int(broken[0]), "session must be a whole number")
    return sessions


def _read_labels(path: Path, battery_type: Battery) -> dict[str, dict[int, float]]:
    """SOH by battery and session."""
    labels: dict[str, dict[int, float]] = {}
    for rows in read_table(path, ("battery", "session", "capacity_ah"), ("cycle",)):
        soh = 100 * rows.numbers("capacity_ah", required=True) / battery_type.nominal_ah
        for row, (cell, session) in enumerate(zip(rows.cells["battery"], _sessions(rows).tolist(), strict=True)):
            name = cell.strip()
            if not name or "/" in name or "\0" in name:
                rows.fail(row, f"the battery {name!r} must be the name of a file in the folder, without .csv.gz")
            if not _PLAUSIBLE_SOH[0] <= soh[row] <= _PLAUSIBLE_SOH[1]:
                rows.fail(row, f"capacity_ah is {soh[row]:.0f} % of nominal_ah. Check that both are in Ah")
            if session in labels.setdefault(name, {}):
                rows.fail(row, f"session {session:.0f} of {name} is labelled twice. Remove one row")
            labels[name][int(session)] = float(soh[row])
    if not labels:
        raise InputError(f"{path}: there are no labels. Add a row for each charge")
    return labels


def _read_battery(folder: Path, name: str, labels: dict[int, float], battery_type: Battery) -> Iterator[Example]:
    path, plain = folder / f"{name}.csv.gz", folder / f"{name}.csv"
    path = plain if plain.exists() and not path.exists() else path
    blocks = [np.empty((6, 0))]
    for rows in read_table(path, _CURVE_COLUMNS, ("temperature_c",)):
        signals = (rows.numbers(column) for column in ("voltage_v", "current_a", "temperature_c"))
        blocks.append(np.array([_sessions(rows), rows.numbers("time_s", required=True), *signals, rows.lines]))
    table = np.hstack(blocks)
    table = table[:, np.argsort(table[0], kind="stable")]
    for session, soh in sorted(labels.items()):
        start, stop = np.searchsorted(table[0], [session, session + 1])
        _, time_s, volts, amps, celsius, lines = table[:, start:stop]
        if not len(time_s):
            raise InputError(f"{path}: session {session} has a label but no rows. Add them, or remove the label")
        if len(backwards := np.flatnonzero(np.diff(time_s) < 0)):
            raise InputError(f"{path}: line {lines[backwards[0] + 1]:.0f}: time_s goes back. Sort each session's rows")
        columns = {"voltage_v": volts, "current_a": amps, "temp_max_c": celsius, "temp_min_c": celsius}
        charges = find_charges(Samples(time_s, columns), battery_type)
        yield Example(name, session, max(charges, key=lambda charge: charge.charge_ah, default=None), soh)
