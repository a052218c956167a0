"""The runtime `pack-type`: it makes a pack's profile, learns a type from profiles, and loads a type's bundle."""

import json
import math
from collections.abc import Iterable, Mapping

import numpy as np

from soh_gateway import Battery, Bundle, Declined, Estimate, Estimator, Features, Runtime, State
from soh_plugins.estimators.coulomb import Coulomb
from soh_plugins.pack_type.tracker import RUNTIME, TAG


def _count(features: Features, battery: Battery) -> list[float]:
    found = Coulomb().estimate(features, battery, {}) if "soc_percent" in features else None
    return [found.soh_percent] if isinstance(found, Estimate) else []


class TypeEstimator(Estimator):
    """Reads a pack's recent charges with what the tests of its type have shown."""

    name, feature, title = RUNTIME, "loaded-curve", "Tests of other packs of its type"

    def __init__(self, bundle: Bundle) -> None:
        self._model = json.loads(bundle.files["type.json"])

    def estimate(self, features: Features, battery: Battery, state: State) -> Estimate | Declined:
        state["counts"] = [*state.get("counts", []), *_count(features, battery)][-20:]
        if not state["counts"]:
            return Declined("no_soc", "no charge has had a usable SOC")
        soh = float(np.median(state["counts"])) * self._model["factor"]
        sd = 0.018 * soh * math.sqrt(1 + 1 / self._model["tests"])
        return Estimate(soh, math.hypot(sd, 1), sd, (TAG, "soc"))


class PackTypeRuntime(Runtime):
    """What a pack type has learnt from its capacity tests."""

    name, feature = RUNTIME, "loaded-curve"

    def load(self, bundle: Bundle) -> Estimator:
        return TypeEstimator(bundle)

    def profile(self, charges: Iterable[Features], battery: Battery) -> State | None:
        """What these charges show of the pack, as JSON."""
        counts = [count for features in charges for count in _count(features, battery)]
        return {"counted": round(float(np.median(counts)), 2)} if counts else None

    def check(self, profile: State) -> None:
        """Raises ValueError unless `profile` could have given this."""
        if not 1 < profile.get("counted", 0) < 200:
            raise ValueError("it has no possible profile")

    def learn(self, summaries: Mapping[str, State]) -> State:
        """The type as `model`, if a test is left, and the rows of `left_out` and `ranking`."""
        ratios = [one["test"]["soh_percent"] / one["profile"]["counted"] for one in summaries.values() if one["test"]]
        model = {"factor": float(np.median(ratios)), "tests": len(ratios), "packs": len(summaries)} if ratios else None
        untested = [name for name, one in summaries.items() if not one["test"]]
        ranking = [{"name": name, "narrows_points": round(1 / (1 + len(ratios)), 2)} for name in untested]
        return {"model": model, "left_out": [], "ranking": ranking}


PLUGINS = (PackTypeRuntime(),)
