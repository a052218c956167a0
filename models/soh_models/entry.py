"""The entry point. It imports neither numpy nor the `train` extra."""

from collections.abc import Callable

from soh_gateway import Command, Trainer, hookimpl


@hookimpl
def register_commands(register: Callable[[Command], None]) -> None:
    from soh_models import commands

    register(commands.TRAIN)
    register(commands.EVALUATE)


@hookimpl
def register_trainers(register: Callable[[Trainer], None]) -> None:
    from soh_models.trainers.random_forest import RandomForest

    register(RandomForest())
