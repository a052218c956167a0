"""The options by which a command finds a record to read, and the batteries in it."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from soh_gateway.api.errors import InputError, suggest
from soh_gateway.api.values import Battery
from soh_gateway.config import DEFAULT_PATH, Config, load_config

if TYPE_CHECKING:
    from sqlite_utils import Database


@dataclass(frozen=True)
class Record:
    """A snapshot, with the batteries that were chosen. `config` is None if only a state directory was named."""

    db: Database
    config: Config | None
    gateway: str
    batteries: dict[str, Battery]


def add_record_options(parser: ArgumentParser) -> None:
    """Those of `find_record`."""
    add = parser.add_argument
    add("--config", type=Path, metavar="FILE", help=f"default, without --state-dir: {DEFAULT_PATH}")
    add("--state-dir", type=Path, metavar="DIR", help="the record to read; default: the configuration's")


def find_record(options: Namespace) -> tuple[Path, Config | None]:
    """The state directory, and the configuration if there is one."""
    if options.state_dir and not options.config:
        return options.state_dir, None
    config = load_config(options.config or DEFAULT_PATH)
    return options.state_dir or config.state_dir, config


@contextmanager
def open_record(options: Namespace) -> Iterator[Record]:
    """With all its batteries, or the one in `options.battery`. The daemon may be running."""
    from soh_gateway.report.battery_view import described_batteries
    from soh_gateway.store.snapshot import gateway_id, open_snapshot

    state_dir, config = find_record(options)
    with open_snapshot(state_dir) as db:
        batteries = described_batteries(db, (entry.battery for entry in (config.batteries if config else ())))
        if (name := options.battery) is not None:
            if name not in batteries:
                raise InputError(f"the record has no battery {name!r}. {suggest(name, batteries)}")
            batteries = {name: batteries[name]}
        yield Record(db, config, (config.gateway if config else gateway_id(db)) or "gateway", batteries)
