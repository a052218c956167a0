"""`soh-gateway export`, and `restore`, which takes an exported backup in again."""

import logging
import time
from argparse import Namespace
from collections.abc import Mapping

from soh_gateway.api.errors import InputError
from soh_gateway.api.times import DAY_S
from soh_gateway.api.values import Battery
from soh_gateway.cli.dataset import conclude, credit_of
from soh_gateway.cli.report import DatabaseSnapshot, find_database, open_batteries
from soh_gateway.config import load_config
from soh_gateway.datasets.calibrated import label_packs
from soh_gateway.datasets.exports import write_bdf, write_tables
from soh_gateway.datasets.writer import check_name, write_dataset
from soh_gateway.health.fold import PAIRING_S
from soh_gateway.store import recovery
from soh_gateway.store.backups import export_backup
from soh_gateway.store.database import explained
from soh_gateway.store.state_dir import DATABASE, locked


def export(options: Namespace) -> None:
    """Writes the data in the form that the options ask for."""
    if not options.dataset and options.within_days:
        raise InputError("--within-days is for --dataset alone")
    if not options.backup:
        with open_batteries(options) as snapshot:
            (_dataset if options.dataset else _tables)(options, snapshot)
    elif options.battery or options.gateway:
        raise InputError("--backup writes the whole database. Leave out --battery and --gateway")
    else:
        export_backup(find_database(options)[0], options.backup)
        print(f"Wrote the database to {options.backup}")


def _gateway(options: Namespace, snapshot: DatabaseSnapshot) -> str:
    gateway: str = options.gateway or snapshot.gateway
    check_name(gateway, "Choose another with --gateway")
    return gateway


def _tables(options: Namespace, snapshot: DatabaseSnapshot) -> None:
    views = list(snapshot.views.values())
    if options.csv:
        count = write_tables(options.csv, views)
    else:
        count, left_out = write_bdf(options.bdf, _gateway(options, snapshot), views)
        for code, number in left_out.items():
            logging.warning("charges left out as %s: %d", code, number)
    print(f"Wrote {count} charge{'s' * (count != 1)} to {options.csv or options.bdf}")


def _dataset(options: Namespace, snapshot: DatabaseSnapshot) -> None:
    within_s = options.within_days * DAY_S if options.within_days else PAIRING_S
    if within_s > PAIRING_S:
        raise InputError(f"--within-days may be at most {PAIRING_S // DAY_S}: a test says little beyond that")
    configured = {entry.battery.id: entry.battery for entry in (snapshot.config.batteries if snapshot.config else ())}
    batteries = {name: configured.get(name, view.battery) for name, view in snapshot.views.items()}
    gateway = _gateway(options, snapshot)
    lives = {
        f"{gateway}.{name}{suffix}": life
        for name, battery in batteries.items()
        for suffix, life in label_packs(snapshot.db, battery, within_s).items()
    }
    written = write_dataset(options.dataset, _one_type(batteries, gateway), credit_of(options), lives)
    conclude(options.dataset, written, "A label is a measured capacity near a charge: enter one with 'calibrate'")


def _one_type(batteries: Mapping[str, Battery], name: str) -> Battery:
    types = {Battery(name, one.nominal_ah, one.cells_in_series, one.chemistry) for one in batteries.values()}
    if len(types) != 1:
        raise InputError(f"a dataset holds one type of battery. Choose with --battery: {', '.join(batteries)}")
    for battery in batteries.values():
        for key in ("chemistry", "cells_in_series"):
            if getattr(battery, key) is None:
                raise InputError(
                    f"a dataset needs the {key} of {battery.id!r}. Set it in the file that --config names, "
                    f"or replay again with --{key.replace('_', '-')}"
                )
    return types.pop()


def restore(options: Namespace) -> None:
    """Replaces the database with a backup."""
    config = load_config(options.config)
    with locked(config.state_dir), explained(config.state_dir / DATABASE):
        charges, tests, batteries = recovery.restore(
            config.state_dir, options.file, config.gateway, time.time(), replace=options.replace
        )
    for battery in sorted(set(batteries) - {entry.battery.id for entry in config.batteries}):
        logging.warning("the backup has a battery %r, and the configuration has none. Give it that id", battery)
    print(f"Restored {charges} charges and {tests} capacity tests. The daemon recomputes the SOH when it starts.")
