"""What `models` says of a battery's bundles, and of one that it might get."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from soh_gateway.api.errors import GatewayError
from soh_gateway.api.times import iso
from soh_gateway.config import BatteryConfig
from soh_gateway.plugins.registry import Plugins

if TYPE_CHECKING:
    from sqlite_utils import Database

    from soh_gateway.api.bundle import Bundle
    from soh_gateway.pipeline.backtest import Backtest

FAR_POINTS = 5.0  # from the tests, as RMS


def model_rows(db: Database, plugins: Plugins, entry: BatteryConfig) -> Iterator[dict[str, Any]]:
    """Those in use, then those behind them, in the order in which rolling back brings them back."""
    from soh_gateway.api.bundle import Bundle
    from soh_gateway.store.installs import Installs

    installs = Installs(db, entry.battery.id)
    standing = installs.standing()

    def row(name: str, origin: str, card: Mapping[str, Any], fault: str | None = None) -> dict[str, Any]:
        return {
            "battery": entry.battery.id,
            "name": name,
            "origin": origin,
            "in_use": not standing,
            "installed": None,
            "method": card.get("method"),
            "data": _part(card, "data").get("name"),
            "rmse_points": _part(card, "error").get("rmse_points"),
            "fault": fault,
        }

    for install in standing:
        fault = None
        try:
            installs.bundle(install)
        except GatewayError as error:
            fault = str(error)
        own = {"in_use": install == standing[0], "installed": iso(install.time_s)}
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


def report(db: Database, plugins: Plugins, gateway: str, entry: BatteryConfig, name: str, bundle: Bundle) -> str | None:
    """Prints how the bundle and the present models do on the stored charges. Returns what speaks against it."""
    from soh_gateway.pipeline.backtest import try_models
    from soh_gateway.pipeline.models import methods_in_use, methods_with

    battery = entry.battery
    new = try_models(db, battery, methods_with(plugins, entry, name, bundle))
    old = try_models(db, battery, methods_in_use(db, plugins, entry))
    print(f"battery {battery.id}")
    print(f"  {name} answers {new.answered} of {new.charges} stored charges; the present models answer {old.answered}")
    for code, count in new.declined.most_common():
        print(f"    {count} declined as {code}, for example: {new.reasons[code]}")
    for test in new.tests:
        figures = f"{name} {_reading(new, test.id)}, present models {_reading(old, test.id)}"
        print(f"  test of {iso(test.time_s)[:10]}: {test.estimate(battery).soh_percent:.1f} %; {figures}")
    rms, old_rms = new.rms_points(battery), old.rms_points(battery)
    if rms is None:
        print("  no test lies within two weeks of a charge that it answers, so its accuracy here is unknown")
    else:
        before = "" if old_rms is None else f"; the present models by {old_rms:.1f}"
        print(f"  it differs from the tests by {rms:.1f} points RMS{before}")
        trained_on = _part(bundle.card, "data").get("batteries") or ()
        if any(f"{one}.".startswith(f"{gateway}.{battery.id}.") for one in trained_on):
            print("  it was trained on this battery, so that figure flatters it")
    if new.charges and not new.answered:
        return f"{name} answers none of the charges of {battery.id}"
    if rms is not None and rms > FAR_POINTS:
        return f"{name} is {rms:.1f} points from the tests of {battery.id}"
    return None


def _reading(trial: Backtest, test: str) -> str:
    return f"{trial.readings[test]:.1f} %" if test in trial.readings else "no answer"
