"""Which models a battery has, and the requests that change them."""

import base64
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from sqlite_utils import Database

from soh_gateway.api.bundle import Bundle
from soh_gateway.api.errors import InputError
from soh_gateway.config import BatteryConfig, Config
from soh_gateway.plugins.estimator_set import GuardedEstimatorSet
from soh_gateway.plugins.registry import Plugins
from soh_gateway.store.audit import note_command
from soh_gateway.store.database import transaction
from soh_gateway.store.installs import Installs

LARGEST_MB = 32


def _methods(
    plugins: Plugins, entry: BatteryConfig, models: Sequence[Path] | None, read: Callable[[Path], Bundle] = Bundle.read
) -> GuardedEstimatorSet:
    return GuardedEstimatorSet(plugins, plugins.guard, entry.battery, entry.tracker, models, read, entry.settings)


def configured_methods(plugins: Plugins, entry: BatteryConfig) -> GuardedEstimatorSet:
    """With the bundles that the configuration names, or the shipped ones."""
    return _methods(plugins, entry, entry.models)


def methods_in_use(db: Database, plugins: Plugins, entry: BatteryConfig) -> GuardedEstimatorSet:
    """An installed bundle takes the place of the configured or shipped ones."""
    installs = Installs(db, entry.battery.id)
    if not (standing := installs.standing()):
        return configured_methods(plugins, entry)
    return _methods(plugins, entry, [Path(standing[0].name)], lambda _: installs.bundle(standing[0]))


def methods_with(plugins: Plugins, entry: BatteryConfig, name: str, bundle: Bundle) -> GuardedEstimatorSet:
    """As they would be with this bundle. Raises InputError if it cannot be loaded."""
    methods = _methods(plugins, entry, [Path(name)], lambda _: bundle)
    if methods.faults:
        raise InputError(str(methods.faults[0]))
    return methods


def install_request(name: str, bundle: Bundle, batteries: Sequence[str]) -> dict[str, Any]:
    """It carries the bundle itself, since the service may not read the user's folders."""
    if sum(map(len, bundle.files.values())) + len(json.dumps(bundle.card)) > LARGEST_MB * 1e6:
        raise InputError(f"{name} is larger than {LARGEST_MB} MB. Name its folder under models in the configuration")
    files = {file: base64.b64encode(content).decode() for file, content in bundle.files.items()}
    return {"models": "install", "batteries": list(batteries), "name": name, "card": bundle.card, "files": files}


def change_models(db: Database, config: Config, plugins: Plugins, request: Mapping[str, Any], now_s: float) -> None:
    """Installs or rolls back, for all the request's batteries or for none."""
    try:
        entries, bundle, name = [config.battery(battery) for battery in request["batteries"]], None, ""
        if request["models"] == "install":
            files = {file: base64.b64decode(text) for file, text in request["files"].items()}
            name, bundle = str(request["name"]), Bundle(request["card"], files)
            methods_with(plugins, entries[0], name, bundle)
        elif request["models"] != "rollback":
            raise ValueError(request["models"])
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"not a request about models ({error!r})"[:300]) from None
    with transaction(db):
        for entry in entries:
            installs = Installs(db, entry.battery.id)
            if bundle:
                installs.add(name, bundle, now_s)
            elif standing := installs.standing():
                installs.roll_back(standing[0])
            else:
                raise InputError(f"{entry.battery.id} has no installed model to roll back")
        body = {"command": f"models {request['models']}", "name": name or None, "batteries": request["batteries"]}
        note_command(db, now_s, "local", json.dumps(body).encode(), None)
