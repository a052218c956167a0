"""Writes a training dataset into a new folder."""

import csv
import gzip
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from soh_gateway.api.charge import Charge
from soh_gateway.api.errors import InputError
from soh_gateway.api.values import Battery, Declined

REJECTED = "rejected.csv"
_NAME = re.compile(r"\w[\w.-]*")
_COLUMNS = {  # the dataset's name for each signal
    "voltage_v": "voltage_v",
    "current_a": "current_a",
    "temp_max_c": "temperature_c",
    "charge_ah": "counted_ah",
    "soc_pct": "soc_pct",
    "cell_max_v": "cell_max_v",
    "cell_min_v": "cell_min_v",
    "temp_min_c": "temp_min_c",
}


@dataclass(frozen=True)
class Labelled:
    """A charge with the capacity that was measured beside it. `place` tells a person where it came from."""

    place: str
    charge: Charge
    capacity_ah: float


@dataclass(frozen=True)
class Rejected:
    """A charge that gets no label."""

    place: str
    why: Declined


@dataclass(frozen=True)
class Written:
    """The number of labelled charges of each battery that has any, and each rejection with its battery."""

    labelled: Mapping[str, int]
    rejected: Sequence[tuple[str, Rejected]]


def check_name(name: str, fix: str) -> None:
    """A battery's name becomes a file's name, a cell of a table and a word of `--train A,B`."""
    if not _NAME.fullmatch(name) or len(name.encode()) > 200:
        raise InputError(f"{name!r} cannot name a battery, which takes letters, digits, '-', '_' and '.'. {fix}")


@contextmanager
def new_folder(folder: Path, *, keep_empty: bool = True) -> Iterator[Callable[[str], Path]]:
    """Gives a function that makes a file in the folder. If anything fails, nothing is left behind."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is not empty. Name a new folder")

    def new_file(name: str) -> Path:
        (folder / name).touch(exist_ok=False)
        undo.callback((folder / name).unlink)
        return folder / name

    with ExitStack() as undo:
        if not folder.exists():
            folder.mkdir(parents=True)
            undo.callback(folder.rmdir)
        yield new_file
        if keep_empty or any(folder.iterdir()):
            undo.pop_all()


def write_dataset(
    folder: Path, battery_type: Battery, credit: Mapping[str, str], lives: Mapping[str, Iterable[Labelled | Rejected]]
) -> Written:
    """`lives` has each battery's charges in order. If none has a label, or anything fails, nothing is left behind."""
    labels: list[tuple[object, ...]] = []
    labelled: dict[str, int] = {}
    rejected = []
    with new_folder(folder, keep_empty=False) as new_file:
        for name, life in lives.items():
            charges = []
            for cycle, found in enumerate(life, 1):
                if isinstance(found, Rejected):
                    rejected.append((name, found))
                else:
                    charges.append(found.charge)
                    labels.append((name, len(charges), cycle, f"{found.capacity_ah:.7g}", found.place))
            if charges:
                labelled[name] = len(charges)
                _write_charges(new_file(f"{name}.csv.gz"), charges)
        if labels:
            _write_table(new_file("labels.csv"), ("battery", "session", "cycle", "capacity_ah", "place"), labels)
            reasons = ((name, found.place, found.why.code, found.why.reason) for name, found in rejected)
            _write_table(new_file(REJECTED), ("battery", "place", "code", "reason"), reasons)
            new_file("dataset.toml").write_text(_description(battery_type, credit), "utf-8", errors="replace")
    return Written(labelled, rejected)


def _description(battery_type: Battery, credit: Mapping[str, str]) -> str:
    values = {
        "name": battery_type.id,
        "chemistry": battery_type.chemistry,
        "nominal_ah": battery_type.nominal_ah,
        "cells_in_series": battery_type.cells_in_series,
        **credit,
    }
    text = "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in values.items())
    return text.replace("\x7f", "\\u007f")  # the one character that JSON leaves bare and TOML refuses


def _write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def _write_charges(path: Path, charges: Sequence[Charge]) -> None:
    signals = [name for name in _COLUMNS if name == "voltage_v" or any(name in c.samples.columns for c in charges)]
    with gzip.GzipFile(path, "wb", compresslevel=6, mtime=0) as file:
        file.write(",".join(["session", "time_s", *(_COLUMNS[name] for name in signals)]).encode() + b"\n")
        for session, charge in enumerate(charges, 1):
            file.write("".join(_lines(session, charge, signals)).encode())


def _lines(session: int, charge: Charge, signals: Sequence[str]) -> Iterator[str]:
    rows = charge.samples
    if charge.soc_scale == "counted":  # a dataset has no way to say that its SOC is no evidence
        rows = rows.with_columns(soc_pct=rows["soc_pct"] * math.nan)
    cells = (["" if math.isnan(value) else f"{value:.7g}" for value in rows[name].tolist()] for name in signals)
    for time_s, *values in zip((rows.time_s - rows.time_s[0]).tolist(), *cells, strict=True):
        yield f"{session},{time_s:.3f},{','.join(values)}\n"
