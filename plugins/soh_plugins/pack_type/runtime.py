"""The runtime `pack-type`: it makes a pack's profile, learns a type from profiles, and loads a type's bundle."""

import json
import math
from collections.abc import Iterable, Mapping

from soh_gateway import Battery, Bundle, Declined, Estimate, Estimator, Features, InputError, Runtime, State
from soh_plugins.pack_type import learning
from soh_plugins.pack_type.model import TypeModel
from soh_plugins.pack_type.profile import Profile
from soh_plugins.pack_type.recent import Recent
from soh_plugins.pack_type.tracker import RUNTIME, TAG

FORMAT = 1  # of type.json
# Assumed, in points.
REVISION_SD = 1.0  # by which the next charge may revise the estimate
WORST_SD = 15.0  # a wider answer tells an operator nothing


class TypeEstimator(Estimator):
    """Reads a pack's recent charges with what the tests of its type have shown."""

    name, feature, title = RUNTIME, "loaded-curve", "Tests of other packs of its type"

    def __init__(self, bundle: Bundle) -> None:
        saved = json.loads(bundle.files["type.json"])
        if saved["format"] != FORMAT:
            raise InputError(f"the pack type has format {saved['format']!r}, and this version reads format {FORMAT}")
        self._model, self._type, domain = TypeModel.load(saved), bundle.card["pack_type"], bundle.card["domain"]
        self._described = domain["nominal_ah"], domain["cells_in_series"], domain["chemistry"]

    def estimate(self, features: Features, battery: Battery, state: State) -> Estimate | Declined:
        if battery.pack_type != self._type:
            return Declined("other_type", f"the bundle is for the pack_type {self._type}")
        if (battery.nominal_ah, battery.cells_in_series, battery.chemistry) != self._described:
            return Declined("other_type", f"nominal_ah, cells_in_series or chemistry is not that of {self._type}")
        recent = Recent.load(state)
        recent.add(features, battery)
        state.update(recent.saved())
        if isinstance(profile := recent.profile(battery), Declined):
            return profile
        reading = self._model.read(profile)
        strangeness, cause = self._model.strangeness(reading)
        if strangeness > 1:
            return Declined("other_type", f"the pack may not be of the type {self._type}: {cause}")
        if (sd := 100 * reading.sd) > WORST_SD:
            return Declined("too_shallow", "the charges so far leave too much of the capacity unknown")
        signal = "soc" if reading.by_soc > 0.5 else "voltage"
        return Estimate(100 * reading.capacity, math.hypot(sd, REVISION_SD), sd, (TAG, signal))


class PackTypeRuntime(Runtime):
    """What a pack type has learnt from its capacity tests."""

    name, feature = RUNTIME, TypeEstimator.feature

    def load(self, bundle: Bundle) -> Estimator:
        return TypeEstimator(bundle)

    def profile(self, charges: Iterable[Features], battery: Battery) -> State | None:
        """What these charges show of the pack, as JSON."""
        recent = Recent()
        for features in charges:
            recent.add(features, battery)
        return None if isinstance(found := recent.profile(battery), Declined) else found.saved()

    def check(self, profile: State) -> None:
        """Raises ValueError unless `profile` could have given this."""
        Profile.load(profile)

    def learn(self, summaries: Mapping[str, State]) -> State:
        """The type as `model`, if a test is left, and the rows of `left_out` and `ranking`."""
        found = learning.learn({name: _pack(summary) for name, summary in summaries.items()})
        return found | {"model": found["model"] and {"format": FORMAT, **found["model"]}}


def _pack(summary: State) -> learning.Pack:
    test = summary["test"]
    test = test and learning.Test(test["id"], test["soh_percent"] / 100, test["sd_points"] / 100, test["guided"])
    return learning.Pack(Profile.load(summary["profile"]), test)


PLUGINS = (PackTypeRuntime(),)
