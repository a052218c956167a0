"""The entry point. A module in one of the packages offers what its `PLUGINS` tuple holds."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

import soh_gateway
from soh_gateway import hookimpl


def _offer(kind: type, register: Callable[[Any], None], *packages: str) -> None:
    for package in packages:
        folder = import_module(f"soh_plugins.{package}")
        for module in iter_modules(folder.__path__, f"{folder.__name__}."):
            for plugin in getattr(import_module(module.name), "PLUGINS", ()):
                if isinstance(plugin, kind):
                    register(plugin)


@hookimpl
def register_protocols(register: Callable[[soh_gateway.Protocol], None]) -> None:
    _offer(soh_gateway.Protocol, register, "protocols")


@hookimpl
def register_features(register: Callable[[soh_gateway.Feature], None]) -> None:
    _offer(soh_gateway.Feature, register, "features", "papers")


@hookimpl
def register_estimators(register: Callable[[soh_gateway.Estimator], None]) -> None:
    _offer(soh_gateway.Estimator, register, "estimators")


@hookimpl
def register_runtimes(register: Callable[[soh_gateway.Runtime], None]) -> None:
    _offer(soh_gateway.Runtime, register, "runtimes", "pack_type", "papers")


@hookimpl
def register_trackers(register: Callable[[soh_gateway.Tracker], None]) -> None:
    _offer(soh_gateway.Tracker, register, "trackers", "papers")
