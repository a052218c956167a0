"""`soh-gateway report`, and what `export` and `replay --report` share with it."""

import os
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from sqlite_utils import Database

from soh_gateway.api.errors import InputError, suggest
from soh_gateway.config import DEFAULT_PATH, Config, load_config
from soh_gateway.report.battery_view import BatteryView, battery_views
from soh_gateway.store.snapshot import gateway_id, open_snapshot


@dataclass(frozen=True)
class DatabaseSnapshot:
    """A database as it is now, with the chosen batteries. `config` is None if only a state directory was named."""

    db: Database
    config: Config | None
    gateway: str
    views: dict[str, BatteryView]


def find_database(options: Namespace) -> tuple[Path, Config | None]:
    """The state directory, and the configuration if there is one."""
    if options.state_dir and not options.config:
        return options.state_dir, None
    config = load_config(options.config or DEFAULT_PATH)
    return options.state_dir or config.state_dir, config


@contextmanager
def open_batteries(options: Namespace) -> Iterator[DatabaseSnapshot]:
    """Opens the database with all its batteries, or the one in `options.battery`. The daemon may be running."""
    state_dir, config = find_database(options)
    with open_snapshot(state_dir) as db:
        views = battery_views(db, config)
        if (name := options.battery) is not None:
            if name not in views:
                raise InputError(f"the database has no battery {name!r}. {suggest(name, views)}")
            views = {name: views[name]}
        yield DatabaseSnapshot(db, config, (config.gateway if config else gateway_id(db)) or "gateway", views)


def run(options: Namespace) -> None:
    """Writes the report of the chosen battery."""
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


def check_destination(
    path: Path, what: str = "the report", kind: str = "HTML", beginning: bytes = b"<!doctype html>"
) -> None:
    """Refuses a path that cannot be written, and a file of another kind: `--report *.log` must not replace a log."""
    if path.is_dir() or not path.parent.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"{path}: {what} cannot be written there. Name a file in a folder that you can write to")
    if path.is_file():
        with path.open("rb") as file:
            if not beginning.startswith(file.read(len(beginning)).lower()):
                raise InputError(f"{path} is there already, and is not {kind}. Name another file for {what}")
