"""The installed plugins, by kind and name."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import cached_property, partial
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakValueDictionary

import pluggy

from soh_gateway.api.errors import GatewayError, InputError, suggest
from soh_gateway.api.values import Declined
from soh_gateway.plugins import hooks
from soh_gateway.plugins.supervisor import Guard

if TYPE_CHECKING:
    from soh_gateway.api.bundle import Bundle
    from soh_gateway.api.charge import Charge
    from soh_gateway.api.interfaces import Estimator, State
    from soh_gateway.api.values import Battery, Estimate, Message

KINDS = ("protocol", "source", "feature", "estimator", "runtime", "model", "tracker", "trainer", "command")
_OURS = "soh-gateway"

T = TypeVar("T")
log = logging.getLogger(__name__)


class Plugins:
    """Every plugin with an entry point, and the `extra` modules or objects. A broken one is left out.

    Each kind is loaded when first asked for, so the daemon never imports what trainers need.
    `guard` is for calling them.
    """

    def __init__(self, *extra: object) -> None:
        self.failures: list[str] = []
        self.guard = Guard()
        self._extra = extra
        self._found: dict[str, dict[str, Any]] = {}
        self._origins: dict[tuple[str, str], str] = {}
        self._loaded: WeakValueDictionary[str, Estimator] = WeakValueDictionary()

    @cached_property
    def _manager(self) -> pluggy.PluginManager:
        manager = pluggy.PluginManager(hooks.PROJECT)
        manager.add_hookspecs(hooks)
        # Ours first, so that another plugin cannot take a built-in's name.
        for entry in sorted(entry_points(group=hooks.PROJECT), key=lambda e: (_origin(e) != _OURS, e.name)):
            name = f"{_origin(entry)}:{entry.name}"
            try:
                manager.register(self._run(name, entry.load), name)
            except Exception as error:
                manager.unregister(name=name)
                self.fail(f"plugin {name} could not be loaded: {_cause(error)}")
        for plugin in self._extra:
            manager.register(plugin)
        return manager

    def _run(self, origin: str, work: Callable[[], T]) -> T:
        """Another distribution's code runs under the guard."""
        outcome = work() if origin.startswith(f"{_OURS}:") else self.guard.load(origin, work)
        if isinstance(outcome, Declined):
            raise GatewayError(outcome.reason)
        return outcome

    def fail(self, text: str) -> None:
        """Notes and logs that something is left out."""
        if text not in self.failures:
            self.failures.append(text)
            log.warning("%s", text)

    def all(self, kind: str) -> dict[str, Any]:
        """The objects of one kind ("protocol", "feature" and so on), by name."""
        if kind not in self._found:
            self._found[kind] = {}
            for hook in getattr(self._manager.hook, f"register_{kind}s").get_hookimpls():
                offered: list[Any] = []
                try:
                    self._run(hook.plugin_name, partial(hook.function, offered.append))
                    for item in offered:
                        self._accept(kind, item, hook.plugin_name)
                except Exception as error:
                    self.fail(f"plugin {hook.plugin_name} could not register its {kind}s: {_cause(error)}")
        return self._found[kind]

    def has_lost(self, kind: str, name: str) -> bool:
        """Whether there is no such object, and a plugin that has failed may be why."""
        return name not in self.all(kind) and bool(self.failures)

    def _accept(self, kind: str, item: Any, origin: str) -> None:
        if item.name in self._found[kind]:
            self.fail(f"plugin {origin}: the {kind} {item.name!r} is left out, since that name is taken")
        else:
            self._found[kind][item.name] = item
            self._origins[kind, item.name] = origin

    def get(self, kind: str, name: str) -> Any:
        """One object; InputError if there is none of that name."""
        found = self.all(kind)
        if name not in found:
            raise InputError(f"there is no {kind} {name!r}. {suggest(name, found)}")
        return found[name]

    def origin(self, kind: str, name: str) -> str:
        """The distribution and entry point that registered an object."""
        return self._origins[kind, name]

    def load_model(self, bundle: Bundle) -> Estimator:
        """Loads a bundle as an estimator."""
        estimator: Estimator = self.get("runtime", bundle.card["runtime"]).load(bundle)
        return estimator

    def shared_model(self, bundle: Bundle, key: str) -> Estimator | Declined:
        """Like `load_model`, but under the guard, and once for all the batteries that have the bundle."""
        loaded: Estimator | Declined | None = self._loaded.get(key)
        if loaded is None:
            self.all("runtime")
            if isinstance(loaded := self.guard.load(f"the model {key}", partial(self.load_model, bundle)), Declined):
                return loaded
            self._loaded[key] = loaded
        return loaded

    def estimate(self, estimator: Estimator, charge: Charge, battery: Battery, state: State) -> Estimate | Declined:
        """An estimator's answer for a charge, by way of its feature plugin."""
        features = self.get("feature", estimator.feature).extract(charge, battery, estimator.parameters)
        return features if isinstance(features, Declined) else estimator.estimate(features, battery, state)

    def learn(self, estimator: Estimator, charge: Charge, measured: Estimate, battery: Battery, state: State) -> bool:
        """Gives an estimator a capacity test, with a charge near to it. False if it cannot use that charge."""
        features = self.get("feature", estimator.feature).extract(charge, battery, estimator.parameters)
        if isinstance(features, Declined):
            return False
        estimator.learn(features, measured, battery, state)
        return True

    def observers(self) -> dict[str, Callable[[Message], object]]:
        """The `on_message` hooks, by plugin."""
        return {hook.plugin_name: hook.function for hook in self._manager.hook.on_message.get_hookimpls()}


def _origin(entry: Any) -> str:
    return str(entry.dist.name) if entry.dist else "unknown"


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, GatewayError) else repr(error)
