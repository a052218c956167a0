"""A plugin that keeps onnxruntime busy for two seconds after each charge, as a far larger model would."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from soh_gateway import Battery, Declined, Estimator, Features, State, hookimpl
from soh_plugins.pack_curve.unseen import PARTS, SHIPPED
from soh_plugins.runtimes.onnx_session import load_graph


class BusyModel(Estimator):
    """Each run leaves a line in the state directory."""

    name, feature = "busy-model", "charge-over-soc"

    def estimate(self, features: Features, battery: Battery, state: State) -> Declined:
        graph = load_graph((SHIPPED / "nickel/model.onnx").read_bytes())
        until_s = time.monotonic() + 2
        while time.monotonic() < until_s:
            graph(np.zeros(PARTS + 2))
        with Path("/var/lib/soh-gateway/model-runs").open("a") as file:
            print(battery.id, file=file)
        return Declined("benchmark", "it only takes time")


@hookimpl
def register_estimators(register: Callable[[Estimator], None]) -> None:
    register(BusyModel())
