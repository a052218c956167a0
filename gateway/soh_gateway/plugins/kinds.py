"""The kinds of plugin that lie outside the pipeline: commands, trainers and what loads their bundles."""

from __future__ import annotations

from abc import ABC, abstractmethod
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from soh_gateway.api.bundle import Bundle
    from soh_gateway.api.charge import Charge
    from soh_gateway.api.interfaces import Estimator
    from soh_gateway.api.values import Battery
    from soh_gateway.plugins.registry import Plugins


@dataclass(frozen=True)
class Command:
    """A subcommand. `run` reports failure by raising InputError or GatewayError."""

    name: str
    summary: str
    configure: Callable[[ArgumentParser], None]
    run: Callable[[Namespace], None]


@dataclass(frozen=True)
class Model:
    """A bundle that comes with a plugin."""

    name: str
    folder: Path


class Runtime(ABC):
    """Runs the bundles whose card names it."""

    name: str

    @abstractmethod
    def load(self, bundle: Bundle) -> Estimator:
        """The bundle as an estimator."""


@dataclass(frozen=True)
class Example:
    """A charge with the SOH measured beside it. `charge` is None if the detector finds none in the session's rows."""

    battery: str
    session: int
    charge: Charge | None
    soh_percent: float


@dataclass(frozen=True)
class Dataset:
    """Labelled charges of one type of battery, each battery's in the order of its life."""

    name: str
    credit: str
    licence: str
    battery_type: Battery
    examples: tuple[Example, ...]


@dataclass(frozen=True)
class Training:
    """What a trainer is given. `settings` holds the user's `--set name=value` pairs."""

    dataset: Dataset
    plugins: Plugins
    settings: Mapping[str, str]
    seed: int
    progress: Callable[[str], None]


class Trainer(ABC):
    """A method of `train` and `evaluate`."""

    name: str

    @abstractmethod
    def train(self, training: Training) -> Bundle:
        """A bundle fitted to the dataset."""
