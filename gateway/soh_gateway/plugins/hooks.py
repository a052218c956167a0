"""The hooks that a plugin may implement. Its module is named by an entry point in the group `soh_gateway`."""

from collections.abc import Callable
from typing import Any, TypeAlias

import pluggy

from soh_gateway.api.values import Message

PROJECT = "soh_gateway"
Register: TypeAlias = Callable[[Any], None]  # the plugin calls it once for each object that it offers

hookimpl = pluggy.HookimplMarker(PROJECT)
hookspec = pluggy.HookspecMarker(PROJECT)


@hookspec
def register_protocols(register: Register) -> None:
    """Adds each `Protocol` of a BMS."""


@hookspec
def register_sources(register: Register) -> None:
    """Adds each `Source` of samples. It is offered the files that are no CAN logs, before they are read as tables."""


@hookspec
def register_features(register: Register) -> None:
    """Adds each `Feature`."""


@hookspec
def register_estimators(register: Register) -> None:
    """Adds each `Estimator` that needs no model. It runs on every battery."""


@hookspec
def register_runtimes(register: Register) -> None:
    """Adds each `Runtime`, which turns a model bundle into an estimator."""


@hookspec
def register_models(register: Register) -> None:
    """Adds each shipped `Model`. It runs on every battery that names no models of its own."""


@hookspec
def register_trackers(register: Register) -> None:
    """Adds each `Tracker`."""


@hookspec
def register_trainers(register: Register) -> None:
    """Adds each `Trainer`, which is a method of `train` and `evaluate`."""


@hookspec
def register_commands(register: Register) -> None:
    """Adds each `Command`. This runs for `--help` and for any plugin's command, so it should import little."""


@hookspec
def on_message(message: Message) -> None:
    """Observes each message once it is committed to the outbox."""
