"""The installed plugins, by kind and name."""

from __future__ import annotations

import logging
from collections.abc import Callable
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Any

import pluggy

from soh_gateway.core.errors import InputError, suggest
from soh_gateway.core.values import Declined
from soh_gateway.plugins import hooks

if TYPE_CHECKING:
    from soh_gateway.bundle import Bundle
    from soh_gateway.core.charge import Charge
    from soh_gateway.core.interfaces import Estimator, State
    from soh_gateway.core.values import Battery, Estimate, Message

KINDS = ("protocol", "feature", "estimator", "runtime", "model", "tracker", "trainer", "command")

log = logging.getLogger(__name__)


class Plugins:
    """Every plugin with an entry point, and the `extra` modules or objects. A broken one is left out.

    Each kind is loaded when first asked for, so the daemon never imports what trainers need.
    """

    def __init__(self, *extra: object) -> None:
        self.failures: list[str] = []
        self._manager = pluggy.PluginManager(hooks.PROJECT)
        self._manager.add_hookspecs(hooks)
        self._found: dict[str, dict[str, Any]] = {}
        self._origins: dict[tuple[str, str], str] = {}
        # Ours first, so that another plugin cannot take a built-in's name.
        for entry in sorted(entry_points(group=hooks.PROJECT), key=lambda e: (_origin(e) != "soh-gateway", e.name)):
            self._add(f"{_origin(entry)}:{entry.name}", entry.load)
        for plugin in extra:
            self._manager.register(plugin)

    def _add(self, name: str, load: Callable[[], object]) -> None:
        try:
            self._manager.register(load(), name)
        except Exception as error:
            self._manager.unregister(name=name)
            self._fail(f"plugin {name} could not be loaded: {error!r}")

    def _fail(self, text: str) -> None:
        self.failures.append(text)
        log.warning("%s", text)

    def all(self, kind: str) -> dict[str, Any]:
        """The objects of one kind ("protocol", "feature" and so on), by name."""
        if kind not in self._found:
            self._found[kind] = {}
            for hook in getattr(self._manager.hook, f"register_{kind}s").get_hookimpls():
                offered: list[Any] = []
                try:
                    hook.function(offered.append)
                    for item in offered:
                        self._accept(kind, item, hook.plugin_name)
                except Exception as error:
                    self._fail(f"plugin {hook.plugin_name} could not register its {kind}s: {error!r}")
        return self._found[kind]

    def _accept(self, kind: str, item: Any, origin: str) -> None:
        if item.name in self._found[kind]:
            self._fail(f"plugin {origin}: the {kind} {item.name!r} is left out, since that name is taken")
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
        """A bundle as an estimator."""
        estimator: Estimator = self.get("runtime", bundle.card["runtime"]).load(bundle)
        return estimator

    def estimate(self, estimator: Estimator, charge: Charge, battery: Battery, state: State) -> Estimate | Declined:
        """An estimator's answer for a charge, by way of its feature plugin."""
        features = self.get("feature", estimator.feature).extract(charge, battery, estimator.parameters)
        return features if isinstance(features, Declined) else estimator.estimate(features, battery, state)

    def observers(self) -> dict[str, Callable[[Message], object]]:
        """The `on_message` hooks, by plugin."""
        return {hook.plugin_name: hook.function for hook in self._manager.hook.on_message.get_hookimpls()}


def _origin(entry: Any) -> str:
    return str(entry.dist.name) if entry.dist else "unknown"
