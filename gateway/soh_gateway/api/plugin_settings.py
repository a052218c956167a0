"""The settings that the configuration gives to a battery's plugins.

A plugin takes settings if its attribute `settings` is a dataclass, whose values are the defaults.
"""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, is_dataclass
from typing import Any, TypeVar, cast

from soh_gateway.api.errors import GatewayError, InputError, suggest
from soh_gateway.api.fields import Table, keys_of

T = TypeVar("T")


def takes_settings(plugin: object) -> bool:
    """Whether a plugin declares settings."""
    settings = getattr(plugin, "settings", None)
    return is_dataclass(settings) and not isinstance(settings, type)


@dataclass(frozen=True)
class PluginSettings:
    """A table for each plugin, by its name. `place` and `folder` are as for a `Table`."""

    tables: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    place: str = field(default="", compare=False)
    folder: Any = field(default="", compare=False)

    def apply(self, plugin: T) -> T:
        """A copy of the plugin with its settings, or the plugin itself if it is given none."""
        original: Any = plugin
        if original.name not in self.tables or not takes_settings(original):
            return plugin
        place = f"{self.place}: settings.{original.name}"
        try:
            table = Table(self.tables[original.name], place, keys_of(original.settings.__class__), self.folder)
            settings = table.over(original.settings)
            if hasattr(original, "with_settings"):
                return cast(T, original.with_settings(settings))
            own = copy.copy(plugin)
            object.__setattr__(own, "settings", settings)  # the plugin may be a frozen dataclass itself
            return own
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None
        except Exception as error:
            raise GatewayError(f"{place}: the plugin failed on its settings: {error!r}") from None

    def check(self, plugins: Iterable[Any], lost: Iterable[str]) -> None:
        """Raises InputError unless each table suits one of these plugins, or is for one that could not be loaded."""
        known = {plugin.name: self.apply(plugin) for plugin in plugins if takes_settings(plugin)}
        for name in self.tables:
            if name not in (*known, *lost):
                cause = f"this battery has no plugin {name[:70]!r} that takes settings"
                raise InputError(f"{self.place}: settings: {cause}. {suggest(name, known)}")
