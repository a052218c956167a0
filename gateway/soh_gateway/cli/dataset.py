"""`soh-gateway dataset import`."""

import logging
import re
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from soh_gateway.api.errors import InputError
from soh_gateway.api.values import Battery
from soh_gateway.cli.recordings import table_settings
from soh_gateway.datasets.cycles import Limits, label_cycles, read_records
from soh_gateway.datasets.writer import REJECTED, Labelled, Rejected, Written, check_name, write_dataset

_TABLE = re.compile(r"\.(csv|tsv|txt|xlsx|xlsm|mpt|bdf|bdf\.csv)(\.gz)?$", re.IGNORECASE)


def credit_of(options: Namespace) -> dict[str, str]:
    """The credit and the licence, if they were given."""
    return {key: getattr(options, key) for key in ("credit", "licence") if getattr(options, key)}


def conclude(folder: Path, written: Written, fix: str) -> None:
    """Says what a new dataset holds. If no charge got a label, that is an error, and `fix` says what to do."""
    codes = Counter(found.why.code for _, found in written.rejected)
    rejected = ", ".join(f"{number} as {code}" for code, number in codes.most_common())
    if not written.labelled:
        cause = f"no charge could be labelled (rejected: {rejected})" if codes else "no charge was found"
        raise InputError(f"{cause}, so nothing was written. {fix}")
    print(f"Wrote {folder}. Labelled charges: {', '.join(f'{n} of {name}' for name, n in written.labelled.items())}")
    if codes:
        print(f"Rejected: {rejected}. {folder / REJECTED} lists them")


def _tables(record: Path) -> list[Path]:
    if not record.is_dir():
        return [record]
    if tables := [
        path for path in record.iterdir() if _TABLE.search(path.name) and not path.name.startswith((".", "~$"))
    ]:
        return tables
    raise InputError(f"{record}: the folder has no .csv, .txt, .xlsx or like file. Name each battery's table or folder")


def _by_battery(records: Sequence[Path], battery: str | None) -> dict[str, list[Path]]:
    if battery is not None:
        check_name(battery, "Choose another with --battery")
        return {battery: [path for record in records for path in _tables(record)]}
    if len(records) == 1 and len(_tables(records[0])) > 1:
        raise InputError(
            f"{records[0]} has several tables. If they are of one battery, name it with --battery; "
            f"if each is a battery, write {records[0] / '*'}"
        )
    found: dict[str, list[Path]] = {}
    for record in records:
        name = re.sub(r"[^\w.-]+", "_", _TABLE.sub("", record.absolute().name)).lstrip(".-")
        check_name(name, f"Rename {record}")
        if name in found:
            raise InputError(f"{record}: two records are named {name!r}. Rename one, or put both in one folder")
        found[name] = _tables(record)
    return found


def _life(
    name: str, tables: Sequence[Path], battery_type: Battery, options: Namespace
) -> Iterator[Labelled | Rejected]:
    print(f"reading {name}", file=sys.stderr)
    records = read_records(tables, table_settings(options), flip_current=options.flip_current)
    life = label_cycles(records, battery_type, Limits(options.full_v, options.full_a, options.empty_v))
    if not life:
        logging.warning("%s: no charge was found", name)
    yield from life


def run(options: Namespace) -> None:
    """Labels the records' charges, and writes them as a dataset."""
    if not options.cells_in_series:
        raise InputError("--cells-in-series must be at least 1")
    battery_type = Battery(options.out.resolve().name, options.nominal_ah, options.cells_in_series, options.chemistry)
    tables = _by_battery(options.records, options.battery)
    lives = {name: _life(name, own, battery_type, options) for name, own in tables.items()}
    written = write_dataset(options.out, battery_type, credit_of(options), lives)
    for name, found in written.rejected:
        print(f"{name}: the charge from {found.place} is rejected: {found.why.reason}")
    conclude(options.out, written, "The records need full charges, each followed by a full discharge, in s, V and A")
