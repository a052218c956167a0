"""`soh-gateway export`."""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from soh_gateway.cli.dataset import add_credit, conclude, credit_of
from soh_gateway.cli.options import positive
from soh_gateway.config import DEFAULT_PATH, load_config
from soh_gateway.core.errors import InputError, suggest
from soh_gateway.core.times import DAY_S
from soh_gateway.core.values import Battery
from soh_gateway.plugins.kinds import Command


def _configure(parser: ArgumentParser) -> None:
    form = parser.add_mutually_exclusive_group(required=True)
    form.add_argument("--dataset", type=Path, metavar="DIR", help="write a training dataset into this new folder")
    add = parser.add_argument
    add("--config", type=Path, metavar="FILE", help=f"default, without --state-dir: {DEFAULT_PATH}")
    add("--state-dir", type=Path, metavar="DIR", help="the record to read; default: the configuration's")
    add("--battery", metavar="ID", help="default: all")
    add("--gateway", metavar="ID", help="a dataset names a battery GATEWAY.BATTERY; default: the gateway's id")
    add("--within-days", type=positive, metavar="X", help="how near a calibration must be; default and most: 14")
    add_credit(parser)


def _run(options: Namespace) -> None:
    from soh_gateway.core.fold import PAIRING_S
    from soh_gateway.datasets.calibrated import label_packs
    from soh_gateway.datasets.writer import check_name, write_dataset
    from soh_gateway.store.snapshot import gateway_id, open_snapshot, rated_batteries

    within_s = options.within_days * DAY_S if options.within_days else PAIRING_S
    if within_s > PAIRING_S:
        raise InputError(f"--within-days may be at most {PAIRING_S // DAY_S}: a calibration says little beyond that")
    config = load_config(options.config or DEFAULT_PATH) if options.config or not options.state_dir else None
    with open_snapshot(config.state_dir if config and not options.state_dir else options.state_dir) as db:
        batteries = rated_batteries(db)
        batteries |= {
            e.battery.id: e.battery for e in (config.batteries if config else ()) if e.battery.id in batteries
        }
        if options.battery is not None:
            if options.battery not in batteries:
                raise InputError(
                    f"the record has no battery {options.battery!r}. {suggest(options.battery, batteries)}"
                )
            batteries = {options.battery: batteries[options.battery]}
        gateway = options.gateway or (config.gateway if config else gateway_id(db)) or "gateway"
        check_name(gateway, "Choose another with --gateway")
        lives = {
            f"{gateway}.{name}{suffix}": life
            for name, battery in batteries.items()
            for suffix, life in label_packs(db, battery, within_s).items()
        }
        written = write_dataset(options.dataset, _one_type(batteries, gateway), credit_of(options), lives)
    conclude(options.dataset, written, "A label is a measured capacity near a charge: enter one with 'calibrate'")


def _one_type(batteries: Mapping[str, Battery], name: str) -> Battery:
    types = {replace(battery, id=name) for battery in batteries.values()}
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


COMMAND = Command("export", "turn the gateway's charges and calibrations into a training dataset", _configure, _run)
