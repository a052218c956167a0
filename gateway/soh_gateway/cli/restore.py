"""`soh-gateway restore`."""

import logging
import time
from argparse import ArgumentParser, Namespace
from pathlib import Path

from soh_gateway.cli.options import add_config
from soh_gateway.config import load_config
from soh_gateway.plugins.kinds import Command
from soh_gateway.store.state_dir import DATABASE, locked


def _configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="from 'export --backup', or one of the daemon's backups"
    )
    parser.add_argument("--replace", action="store_true", help="set aside the charges and calibrations that are here")
    add_config(parser)


def _run(options: Namespace) -> None:
    from soh_gateway.store.database import explained
    from soh_gateway.store.recovery import restore

    config = load_config(options.config)
    with locked(config.state_dir), explained(config.state_dir / DATABASE):
        charges, calibrations, batteries = restore(
            config.state_dir, options.file, config.gateway, time.time(), replace=options.replace
        )
    for battery in sorted(set(batteries) - {entry.battery.id for entry in config.batteries}):
        logging.warning("the record has a battery %r, and the configuration has none. Give it that id", battery)
    print(f"Restored {charges} charges and {calibrations} calibrations. The daemon works the health out at its start.")


COMMAND = Command("restore", "take over an exported record, while the daemon is stopped", _configure, _run)
