"""Options that several commands share, and the files, batteries and databases that they name."""

from __future__ import annotations

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from soh_gateway.api.errors import InputError, suggest
from soh_gateway.api.times import parse_time
from soh_gateway.config import DEFAULT_PATH, BatteryConfig, Config, load_config

if TYPE_CHECKING:
    from sqlite_utils import Database

    from soh_gateway.api.interfaces import Protocol
    from soh_gateway.report.battery_view import BatteryView
    from soh_gateway.sources.recording import Recording
    from soh_gateway.sources.tables.settings import TableSettings


def moment(text: str) -> float:
    """An ISO 8601 time, as Unix seconds."""
    try:
        return parse_time(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def positive(text: str) -> float:
    """A number above zero."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise ArgumentTypeError(f"{text!r} is not a number above 0, like 101.5")
    return value


def count(text: str) -> int:
    """A whole number from zero up."""
    if not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0 up")
    return int(text)


def add_config(parser: ArgumentParser) -> None:
    """Adds the option for the configuration of the installed gateway."""
    parser.add_argument("--config", type=Path, default=DEFAULT_PATH, metavar="FILE", help="default: %(default)s")


def add_log_options(parser: ArgumentParser) -> None:
    """Adds the options that say how to read a CAN log."""
    parser.add_argument(
        "--protocol", metavar="ID", help="a CAN log's protocol: one that 'plugins' lists, or a .toml file"
    )
    parser.add_argument("--bus", help="which bus of a log to read; default: the one with the battery")
    parser.add_argument("--start", type=moment, metavar="TIME", help="the date of a file whose clock is relative")


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} has no '='; write the gateway's name first, like current_a=...")
    return name.strip(), value.strip()


def add_table_options(parser: ArgumentParser) -> None:
    """Adds the options for the sign of the current, and for how to read a table."""
    parser.add_argument("--flip-current", action="store_true", help="the files count discharging as positive")
    add = parser.add_argument_group("tables", "needed only where a message asks for them").add_argument
    add("--column", type=_pair, action="append", dest="columns", metavar="NAME=TITLE", help="like current_a=Ibat")
    add("--unit", type=_pair, action="append", dest="units", metavar="NAME=UNIT", help="like current_a=mA")
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--date-order", type=str.lower, choices=("dmy", "mdy", "ymd"), help="of a date like 01/02/2024")
    add("--year", type=int, help="of the first row, if the dates have none")
    add("--timezone", metavar="ZONE", help="of times that name none, like Europe/Berlin or UTC+8; default: UTC")
    add("--decimal", choices=("point", "comma"), help="the decimal mark, for a number like 1.234")


def table_settings(options: Namespace, entry: BatteryConfig | None = None) -> TableSettings:
    """The options of `add_table_options`, over the battery's `[battery.table]`."""
    from soh_gateway.sources.tables.settings import KEYS, read_settings

    configured = read_settings(entry.table, f"{options.config}: [battery.table]") if entry and entry.table else None
    given = {key: dict(value) if isinstance(value, list) else value for key in KEYS if (value := getattr(options, key))}
    return read_settings(given, "the options", configured)


def chosen_battery(config: Config, options: Namespace) -> BatteryConfig:
    """The battery that --battery names, or the only one."""
    if not config.batteries:
        raise InputError(f"{options.config} has only bays. Use a configuration that lists the battery")
    if options.battery is None and len(config.batteries) > 1:
        names = ", ".join(entry.battery.id for entry in config.batteries)
        raise InputError(f"{options.config} has several batteries. Choose one with --battery: {names}")
    return config.battery(options.battery) if options.battery else config.batteries[0]


def open_recording(paths: list[Path], entry: BatteryConfig, options: Namespace) -> Recording:
    """The files, read by a battery's settings and, over those, the log and table options."""
    from soh_gateway.sources.protocol_choice import choose_protocol
    from soh_gateway.sources.recording import Recording

    flip_current = entry.flip_current or options.flip_current
    entry = replace(entry, protocol=options.protocol or entry.protocol, flip_current=flip_current)
    protocol, tables = choose_protocol(entry, options.plugins), table_settings(options, entry)

    def known() -> Iterator[Protocol]:  # they are loaded only if a log is to be recognised
        yield from map(entry.settings.apply, options.plugins.all("protocol").values())

    sources = list(map(entry.settings.apply, options.plugins.all("source").values()))
    return Recording(
        paths, protocol, known(), options.bus, options.start, tables, flip_current=flip_current, sources=sources
    )


@dataclass(frozen=True)
class DatabaseSnapshot:
    """A database as it is now, with the chosen batteries. `config` is None if only a state directory was named."""

    db: Database
    config: Config | None
    gateway: str
    views: dict[str, BatteryView]


def add_database_options(parser: ArgumentParser) -> None:
    """Adds the options that `find_database` reads."""
    add = parser.add_argument
    add("--config", type=Path, metavar="FILE", help=f"default, without --state-dir: {DEFAULT_PATH}")
    add("--state-dir", type=Path, metavar="DIR", help="the folder of the database; default: the configuration's")


def find_database(options: Namespace) -> tuple[Path, Config | None]:
    """The state directory, and the configuration if there is one."""
    if options.state_dir and not options.config:
        return options.state_dir, None
    config = load_config(options.config or DEFAULT_PATH)
    return options.state_dir or config.state_dir, config


@contextmanager
def open_batteries(options: Namespace) -> Iterator[DatabaseSnapshot]:
    """Opens the database with all its batteries, or the one in `options.battery`. The daemon may be running."""
    from soh_gateway.report.battery_view import battery_views
    from soh_gateway.store.snapshot import gateway_id, open_snapshot

    state_dir, config = find_database(options)
    with open_snapshot(state_dir) as db:
        views = battery_views(db, config)
        if (name := options.battery) is not None:
            if name not in views:
                raise InputError(f"the database has no battery {name!r}. {suggest(name, views)}")
            views = {name: views[name]}
        yield DatabaseSnapshot(db, config, (config.gateway if config else gateway_id(db)) or "gateway", views)
