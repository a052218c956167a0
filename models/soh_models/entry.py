"""The entry point. A module in `trainers` offers what its `PLUGINS` tuple holds."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

from soh_gateway import Command, Model, Trainer, hookimpl


@hookimpl
def register_commands(register: Callable[[Command], None]) -> None:
    from soh_models import commands

    register(commands.TRAIN)
    register(commands.EVALUATE)


@hookimpl
def register_trainers(register: Callable[[Trainer], None]) -> None:
    from soh_models import trainers

    for module in iter_modules(trainers.__path__, f"{trainers.__name__}."):
        for trainer in getattr(import_module(module.name), "PLUGINS", ()):
            register(trainer)


@hookimpl
def register_models(register: Callable[[Model], None]) -> None:
    for card in sorted(Path(__file__).with_name("shipped").glob("*/card.json")):
        register(Model(card.parent.name, card.parent))
