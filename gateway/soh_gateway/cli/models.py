"""`soh-gateway models`."""

import base64
import json
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlite_utils import Database

from soh_gateway.api.bundle import Bundle
from soh_gateway.api.errors import GatewayError, InputError
from soh_gateway.api.formatting import describe_health
from soh_gateway.api.times import iso
from soh_gateway.cli.submit import deliver, new_command
from soh_gateway.config import BatteryConfig, Config, load_config
from soh_gateway.pipeline.backtest import Backtest, try_models
from soh_gateway.pipeline.models import installs_in_use, methods_in_use, methods_with
from soh_gateway.pipeline.steps import finish
from soh_gateway.plugins.registry import Plugins
from soh_gateway.store.installs import Installs
from soh_gateway.store.schema import migrations
from soh_gateway.store.snapshot import open_snapshot
from soh_gateway.store.state_dir import DATABASE

LARGEST_MB = 32


def run(options: Namespace) -> None:
    """Lists, installs or rolls back models."""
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
    if (config.state_dir / DATABASE).exists():
        with open_snapshot(config.state_dir) as db:
            yield db
    else:
        with Database(memory=True, execute_plugins=False) as db:
            migrations.apply(db)
            yield db


def _list(options: Namespace, config: Config, entries: list[BatteryConfig]) -> None:
    with _database(config) as db:
        rows = [row for entry in entries for row in _rows(db, options.plugins, entry)]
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
    name, bundle = options.bundle.resolve().name, Bundle.read(options.bundle)
    if sum(map(len, bundle.files.values())) + len(json.dumps(bundle.card)) > LARGEST_MB * 1e6:
        raise InputError(f"{name} is larger than {LARGEST_MB} MB. Name its folder under models in the configuration")
    with _database(config) as db:
        objections = [_compare(db, options.plugins, config.gateway, entry, name, bundle) for entry in entries]
    if objection := next(filter(None, objections), None):
        if not options.force and not options.dry_run:
            raise InputError(f"{objection}, so nothing was installed. Choose with --battery, or insist with --force")
        print(f"Against it: {objection}.")
    if not options.dry_run:
        files = {file: base64.b64encode(content).decode() for file, content in bundle.files.items()}
        request = new_command("models install", name=name, batteries=[entry.battery.id for entry in entries])
        _change(options, config, request | {"attachment": [bundle.card, files]}, f"Installed {name}")


def _roll_back(options: Namespace, config: Config, entries: list[BatteryConfig]) -> None:
    with _database(config) as db:
        tops = {entry.battery.id: Installs(db, entry.battery.id).stack()[:1] for entry in entries}
    if not (last := max((top[0] for top in tops.values() if top), key=lambda one: one.number, default=None)):
        raise InputError("there is no installed model to roll back")
    # Without --battery, it undoes the last install, for whichever batteries that was.
    names = [name for name, top in tops.items() if options.battery or (top and top[0].time_s == last.time_s)]
    done = f"Rolled back {last.name} of {iso(last.time_s)[:10]}"
    _change(options, config, new_command("models rollback", batteries=names), done)


def _change(options: Namespace, config: Config, request: dict[str, Any], done: str) -> None:
    print("Recomputing the history...", flush=True)
    healths = deliver(config, options.plugins, request)
    print(f"{done}.")
    for battery, health in healths.items():
        if battery in request["batteries"]:
            print(f"{battery}: {describe_health(health)}")


def _rows(db: Database, plugins: Plugins, entry: BatteryConfig) -> Iterator[dict[str, Any]]:
    """The models in use, then the earlier ones, in the order in which rolling back restores them."""
    installs = Installs(db, entry.battery.id)
    stack, (model, of_type) = installs.stack(), installs_in_use(installs)

    def row(name: str, origin: str, card: Mapping[str, Any], fault: str | None = None) -> dict[str, Any]:
        return {
            "battery": entry.battery.id,
            "name": name,
            "origin": origin,
            "in_use": not model,
            "installed": None,
            "method": card.get("method"),
            "data": _part(card, "data").get("name"),
            "rmse_points": _part(card, "error").get("rmse_points"),
            "fault": fault,
        }

    for install in stack:
        fault = None
        try:
            installs.bundle(install)
        except GatewayError as error:
            fault = str(error)
        own = {"in_use": install in (model, of_type), "installed": iso(install.time_s)}
        yield row(install.name, "installed", json.loads(install.card), fault) | own
    origin = "shipped" if entry.models is None else "configured"
    folders: list[Path] = [model.folder for model in plugins.all("model").values()]
    for folder in folders if entry.models is None else entry.models:
        try:
            card = Bundle.read(folder).card
        except GatewayError as error:
            yield row(folder.name, origin, {}, str(error))
            continue
        if entry.models or _part(card, "domain").get("chemistry") in (None, entry.battery.chemistry):
            yield row(folder.name, origin, card)


def _part(card: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    part = card.get(key)
    return part if isinstance(part, dict) else {}


def _compare(
    db: Database, plugins: Plugins, gateway: str, entry: BatteryConfig, name: str, bundle: Bundle
) -> str | None:
    """Prints how the bundle and the present models do on the stored charges. Returns what speaks against it."""
    battery = entry.battery
    new = finish(try_models(db, battery, methods_with(plugins, entry, name, bundle)))
    old = finish(try_models(db, battery, methods_in_use(db, plugins, entry)))
    print(f"battery {battery.id}")
    print(f"  {name} answers {new.answered} of {new.charges} stored charges; the present models answer {old.answered}")
    for code, count in new.declined.most_common():
        print(f"    {count} declined as {code}, for example: {new.reasons[code]}")
    for test in new.tests:
        readings = f"{name} {_reading(new, test.id)}, present models {_reading(old, test.id)}"
        print(f"  test of {iso(test.time_s)[:10]}: {test.estimate(battery).soh_percent:.1f} %; {readings}")
    rms, old_rms = new.rms_points(battery), old.rms_points(battery)
    if rms is None:
        print("  no test lies within two weeks of a charge that it answers, so its accuracy here is unknown")
    else:
        before = "" if old_rms is None else f"; the present models by {old_rms:.1f}"
        print(f"  it differs from the tests by {rms:.1f} points RMS{before}")
        trained_on = _part(bundle.card, "data").get("batteries") or ()
        if any(f"{one}.".startswith(f"{gateway}.{battery.id}.") for one in trained_on):
            print("  it was trained on this battery, so that result is optimistic")
    return new.objection(name, battery)


def _reading(trial: Backtest, test: str) -> str:
    return f"{trial.readings[test]:.1f} %" if test in trial.readings else "no answer"
