"""`soh-gateway report`, and the report of a replay."""

from __future__ import annotations

import os
import sys
import time
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from soh_gateway.api.errors import InputError
from soh_gateway.cli.options import add_database_options, open_batteries
from soh_gateway.config import Config
from soh_gateway.plugins.kinds import Command

if TYPE_CHECKING:
    from sqlite_utils import Database

NAMED_FILES = 10


def _add_threshold(parser: ArgumentParser) -> None:
    parser.add_argument("--threshold", metavar="X", help="the warranty's SOH in percent; default: end_of_life_percent")


def _configure(parser: ArgumentParser) -> None:
    parser.add_argument("battery", nargs="?", metavar="BATTERY", help="needed if the record has several")
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: standard output")
    _add_threshold(parser)
    add_database_options(parser)


def _run(options: Namespace) -> None:
    from soh_gateway.report.battery_view import BatteryView
    from soh_gateway.report.printable import render_report

    threshold = _threshold(options)
    if options.out:
        _check_destination(options.out)
    with open_batteries(options) as snapshot:
        if len(snapshot.batteries) != 1:
            raise InputError(f"a report is of one battery. Name it: {', '.join(snapshot.batteries) or 'there is none'}")
        text = render_report(
            BatteryView(snapshot.db, *snapshot.batteries.values()), snapshot.gateway, time.time(), threshold
        )
    if options.out:
        options.out.write_text(text, "utf-8", errors="replace")
    else:
        sys.stdout.buffer.write(text.encode(errors="replace"))


def add_replay_report(parser: ArgumentParser) -> None:
    """The options of `replay`."""
    parser.add_argument("--report", type=Path, metavar="FILE", help="write a printable HTML report")
    _add_threshold(parser)


def check_replay_report(options: Namespace) -> None:
    """Refuses before the replay what would fail after it."""
    if _threshold(options) is not None and not options.report:
        raise InputError("--threshold is for a report. Give --report FILE too")
    if options.report:
        _check_destination(options.report)


def write_replay_report(options: Namespace, db: Database, config: Config) -> None:
    """Writes the report, if one was asked for."""
    if not options.report:
        return
    from soh_gateway.report.battery_view import BatteryView
    from soh_gateway.report.printable import render_report

    names = [path.name for path in options.files]
    more = f" and {len(names) - NAMED_FILES} more" * (len(names) > NAMED_FILES)
    earlier = ", and from what the state directory held before" * bool(options.state_dir)
    origin = f"Computed from recorded files: {', '.join(names[:NAMED_FILES])}{more}{earlier}."
    view = BatteryView(db, config.batteries[0].battery)
    text = render_report(view, config.gateway, time.time(), _threshold(options), origin)
    options.report.write_text(text, "utf-8", errors="replace")


def _threshold(options: Namespace) -> float | None:
    if options.threshold is None:
        return None
    from soh_gateway.report.printable import read_threshold

    try:
        return read_threshold(options.threshold)
    except InputError as error:
        raise InputError(f"--threshold {error}") from None


def _check_destination(path: Path) -> None:
    """`--report *.log` must not cost the first log."""
    if path.is_dir() or not path.parent.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"{path}: the report cannot be written there. Name a file in a folder that you can write to")
    if path.is_file():
        with path.open("rb") as file:
            if not b"<!doctype html>".startswith(file.read(15).lower()):
                raise InputError(f"{path} is there already, and is not HTML. Name another file for the report")


COMMAND = Command("report", "write a printable report of one battery, for a sale or a warranty case", _configure, _run)
