"""`soh-gateway report`, and what `replay --report` shares with it."""

from __future__ import annotations

import os
import sys
import time
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from soh_gateway.api.errors import InputError
from soh_gateway.cli.options import add_database_options, open_batteries
from soh_gateway.plugins.kinds import Command
from soh_gateway.report.words import read_threshold

if TYPE_CHECKING:
    from soh_gateway.report.battery_view import BatteryView


def _threshold(text: str) -> float:
    try:
        return read_threshold(text)
    except InputError as error:
        raise ArgumentTypeError(str(error)) from None


def add_threshold(parser: ArgumentParser) -> None:
    """Adds the option for the SOH that a report compares the battery with."""
    text = "the warranty's SOH in percent; default: end_of_life_percent"
    parser.add_argument("--threshold", type=_threshold, metavar="X", help=text)


def _configure(parser: ArgumentParser) -> None:
    parser.add_argument("battery", nargs="?", metavar="BATTERY", help="needed if the database has several")
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: standard output")
    add_threshold(parser)
    add_database_options(parser)


def _run(options: Namespace) -> None:
    if options.out:
        check_destination(options.out)
    with open_batteries(options) as snapshot:
        if len(snapshot.views) != 1:
            raise InputError(f"a report is of one battery. Name it: {', '.join(snapshot.views) or 'there is none'}")
        (view,) = snapshot.views.values()
        write_report(view, snapshot.gateway, options.threshold, options.out)


def write_report(
    view: BatteryView, gateway: str, threshold: float | None, path: Path | None, origin: str | None = None
) -> None:
    """Writes a battery's report to a file, or to standard output."""
    from soh_gateway.report.printable import render_report

    html = render_report(view, gateway, time.time(), threshold, origin).encode(errors="replace")
    (path.write_bytes if path else sys.stdout.buffer.write)(html)


def check_destination(path: Path) -> None:
    """Refuses a path that cannot be written, and a file that is not HTML: `--report *.log` must not replace a log."""
    if path.is_dir() or not path.parent.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"{path}: the report cannot be written there. Name a file in a folder that you can write to")
    if path.is_file():
        with path.open("rb") as file:
            if not b"<!doctype html>".startswith(file.read(15).lower()):
                raise InputError(f"{path} is there already, and is not HTML. Name another file for the report")


COMMAND = Command("report", "write a printable report of one battery, for a sale or a warranty case", _configure, _run)
