"""Training datasets: `dataset.toml`, `labels.csv` and one table of charges for each battery."""

import tomllib
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from soh_gateway import Battery, Dataset, Example, InputError, read_table
from soh_models.data.curves import Label, read_battery, sessions_of

_CHEMISTRIES = ("nmc", "nca", "lco", "lfp")
_PLAUSIBLE_SOH = (1, 200)


def batteries_of(dataset: Dataset) -> list[str]:
    """The names of a dataset's batteries, sorted."""
    return sorted({example.battery for example in dataset.examples})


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
        examples += read_battery(home, name, labels, dataset.battery_type)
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
        for row, (cell, session) in enumerate(zip(rows.cells["battery"], sessions_of(rows).tolist(), strict=True)):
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
