"""The hooks that a plugin may implement. Its module is named by an entry point in the group `soh_gateway`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from soh_gateway.api.interfaces import Estimator, Feature, Protocol, Tracker
    from soh_gateway.api.values import Message
    from soh_gateway.plugins.kinds import Command, Model, Runtime, Trainer

PROJECT = "soh_gateway"

hookimpl = pluggy.HookimplMarker(PROJECT)
hookspec = pluggy.HookspecMarker(PROJECT)


@hookspec
def register_protocols(register: Callable[[Protocol], None]) -> None:
    """Adds BMS protocols."""


@hookspec
def register_features(register: Callable[[Feature], None]) -> None:
    """Adds features."""


@hookspec
def register_estimators(register: Callable[[Estimator], None]) -> None:
    """Adds estimators that need no model. Each runs on every battery."""


@hookspec
def register_runtimes(register: Callable[[Runtime], None]) -> None:
    """Adds ways to turn a model bundle into an estimator."""


@hookspec
def register_models(register: Callable[[Model], None]) -> None:
    """Adds shipped bundles. They run on every battery that names no models of its own."""


@hookspec
def register_trackers(register: Callable[[Tracker], None]) -> None:
    """Adds trackers."""


@hookspec
def register_trainers(register: Callable[[Trainer], None]) -> None:
    """Adds methods to `train` and `evaluate`."""


@hookspec
def register_commands(register: Callable[[Command], None]) -> None:
    """Adds commands. This runs at every start of the command line, so it should import little."""


@hookspec
def on_message(message: Message) -> None:
    """Observes each message once it is committed to the outbox."""
