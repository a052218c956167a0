"""The entry point. Each hook imports only what it registers."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from soh_gateway import hookimpl

if TYPE_CHECKING:
    from soh_gateway import Estimator, Feature, Protocol, Runtime, Tracker


@hookimpl
def register_protocols(register: Callable[[Protocol], None]) -> None:
    from soh_plugins.protocols import hyundai_kia, ingo, leaf, pylontech

    for module in (hyundai_kia, ingo, leaf, pylontech):
        register(module.PROTOCOL)


@hookimpl
def register_features(register: Callable[[Feature], None]) -> None:
    from soh_plugins.features.charge_over_soc import ChargeOverSoc
    from soh_plugins.features.charge_over_voltage import ChargeOverVoltage

    register(ChargeOverSoc())
    register(ChargeOverVoltage())


@hookimpl
def register_estimators(register: Callable[[Estimator], None]) -> None:
    from soh_plugins.estimators.coulomb import Coulomb

    register(Coulomb())


@hookimpl
def register_runtimes(register: Callable[[Runtime], None]) -> None:
    from soh_plugins.estimators.onnx_regressor import OnnxRuntime

    register(OnnxRuntime())


@hookimpl
def register_trackers(register: Callable[[Tracker], None]) -> None:
    from soh_plugins.trackers.kalman import Kalman

    register(Kalman())
