"""`soh-gateway models`."""

from __future__ import annotations

import base64
import json
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from soh_gateway.api.errors import InputError
from soh_gateway.api.formatting import describe_health
from soh_gateway.api.times import iso
from soh_gateway.cli.options import add_config
from soh_gateway.cli.submit import deliver, new_command
from soh_gateway.config import BatteryConfig, Config, load_config
from soh_gateway.plugins.kinds import Command
from soh_gateway.store.state_dir import DATABASE

if TYPE_CHECKING:
    from sqlite_utils import Database

LARGEST_MB = 32


def _configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("action", nargs="?", choices=("list", "install", "rollback"), default="list", help="default: list")
    add("bundle", nargs="?", type=Path, metavar="DIR", help="the bundle to install")
    add("--battery", action="append", metavar="ID", help="repeatable; default: all")
    add("--dry-run", action="store_true", help="with install: only report")
    add("--force", action="store_true", help="with install: even if the report speaks against it")
    add("--json", action="store_true", help="with list: print a JSON list")
    add_config(parser)


def _run(options: Namespace) -> None:
    if (options.action == "install") != (options.bundle is not None):
        raise InputError("install takes a bundle's folder, and list and rollback take none")
    for flag, action in (("dry_run", "install"), ("force", "install"), ("json", "list")):
        if getattr(options, flag) and options.action != action:
            raise InputError(f"--{flag.replace('_', '-')} is for 'models {action}' alone")
    config = load_config(options.config)
    entries = [config.battery(name) for name in dict.fromkeys(options.battery or ())] or list(config.batteries)
    if not entries:
        raise InputError(f"{options.config} has no battery. Install models on the gateway that keeps the histories")
    {"list": _list, "install": _install, "rollback": _roll_back}[options.action](options, config, entries)


@contextmanager
def _database(config: Config) -> Iterator[Database]:
    """A snapshot of the database, which is empty for a gateway that has never run."""
    from sqlite_utils import Database

    from soh_gateway.store.schema import migrations
    from soh_gateway.store.snapshot import open_snapshot

    if (config.state_dir / DATABASE).exists():
        with open_snapshot(config.state_dir) as db:
            yield db
    else:
        with Database(memory=True, execute_plugins=False) as db:
            migrations.apply(db)
            yield db


def _list(options: Namespace, config: Config, entries: list[BatteryConfig]) -> None:
    from soh_gateway.cli.model_report import model_rows

    with _database(config) as db:
        rows = [row for entry in entries for row in model_rows(db, options.plugins, entry)]
    if options.json:
        print(json.dumps(rows))
        return
    for entry in entries:
        print(f"battery {entry.battery.id}")
        print("\n".join(_line(row) for row in rows if row["battery"] == entry.battery.id) or "  no model")


def _line(row: Mapping[str, Any]) -> str:
    origin = row["origin"] if row["installed"] is None else f"installed {row['installed'][:10]}"
    error = "" if row["rmse_points"] is None else f", RMSE {row['rmse_points']:.2g} points on batteries left out"
    what = row["fault"] or f"{row['method']}, trained on {row['data'] or 'unnamed data'}{error}"
    return f"  {'in use' if row['in_use'] else 'behind':6}  {row['name']} ({origin}): {what}"


def _install(options: Namespace, config: Config, entries: list[BatteryConfig]) -> None:
    from soh_gateway.api.bundle import Bundle
    from soh_gateway.cli.model_report import report

    name, bundle = options.bundle.resolve().name, Bundle.read(options.bundle)
    if sum(map(len, bundle.files.values())) + len(json.dumps(bundle.card)) > LARGEST_MB * 1e6:
        raise InputError(f"{name} is larger than {LARGEST_MB} MB. Name its folder under models in the configuration")
    with _database(config) as db:
        objections = [report(db, options.plugins, config.gateway, entry, name, bundle) for entry in entries]
    if objection := next(filter(None, objections), None):
        if not options.force and not options.dry_run:
            raise InputError(f"{objection}, so nothing was installed. Choose with --battery, or insist with --force")
        print(f"Against it: {objection}.")
    if not options.dry_run:
        files = {file: base64.b64encode(content).decode() for file, content in bundle.files.items()}
        request = new_command("models install", name=name, batteries=[entry.battery.id for entry in entries])
        _change(options, config, request | {"attachment": [bundle.card, files]}, f"Installed {name}")


def _roll_back(options: Namespace, config: Config, entries: list[BatteryConfig]) -> None:
    from soh_gateway.store.installs import Installs

    with _database(config) as db:
        tops = {entry.battery.id: Installs(db, entry.battery.id).standing()[:1] for entry in entries}
    if not (last := max((top[0] for top in tops.values() if top), key=lambda one: one.number, default=None)):
        raise InputError("there is no installed model to roll back")
    # Without --battery, it undoes the last install, for whichever batteries that was.
    names = [name for name, top in tops.items() if options.battery or (top and top[0].time_s == last.time_s)]
    done = f"Rolled back {last.name} of {iso(last.time_s)[:10]}"
    _change(options, config, new_command("models rollback", batteries=names), done)


def _change(options: Namespace, config: Config, request: dict[str, Any], done: str) -> None:
    print("Recomputing the history...", flush=True)
    status = deliver(config, options.plugins, request)
    print(f"{done}.")
    for entry in status["batteries"]:
        if entry["battery"] in request["batteries"]:
            print(f"{entry['battery']}: {describe_health(entry['health'] or {'soh_percent': None})}")


COMMAND = Command("models", "list, install and roll back models, whether the daemon runs or not", _configure, _run)
