"""Loads the estimators and the tracker of a battery, with its configured or installed model bundles."""

from collections.abc import Callable, Sequence
from pathlib import Path

from sqlite_utils import Database

from soh_gateway.api.bundle import Bundle
from soh_gateway.api.errors import InputError
from soh_gateway.config import BatteryConfig
from soh_gateway.plugins.estimator_set import GuardedEstimatorSet
from soh_gateway.plugins.registry import Plugins
from soh_gateway.store.installs import Installs


def _methods(
    plugins: Plugins, entry: BatteryConfig, models: Sequence[Path] | None, read: Callable[[Path], Bundle] = Bundle.read
) -> GuardedEstimatorSet:
    return GuardedEstimatorSet(plugins, plugins.guard, entry.battery, entry.tracker, models, read, entry.settings)


def configured_methods(plugins: Plugins, entry: BatteryConfig) -> GuardedEstimatorSet:
    """The methods with the bundles that the configuration names, or the shipped ones."""
    return _methods(plugins, entry, entry.models)


def methods_in_use(db: Database, plugins: Plugins, entry: BatteryConfig) -> GuardedEstimatorSet:
    """The methods that run: an installed bundle takes the place of the configured or shipped ones."""
    installs = Installs(db, entry.battery.id)
    if not (installed := installs.stack()):
        return configured_methods(plugins, entry)
    return _methods(plugins, entry, [Path(installed[0].name)], lambda _: installs.bundle(installed[0]))


def methods_with(plugins: Plugins, entry: BatteryConfig, name: str, bundle: Bundle) -> GuardedEstimatorSet:
    """The methods as they would be with this bundle. Raises InputError if it cannot be loaded."""
    methods = _methods(plugins, entry, [Path(name)], lambda _: bundle)
    if methods.faults:
        raise InputError(str(methods.faults[0]))
    return methods
