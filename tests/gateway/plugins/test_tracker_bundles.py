"""A model bundle reaches the battery's tracker."""

from dataclasses import dataclass, replace

from soh_gateway import Bundle, Evidence, Health, Plugins, Tracker, hookimpl
from soh_gateway.plugins.estimator_set import GuardedEstimatorSet
from support.packs import BATTERY, START_S

SHIPPED = Bundle.read(next(iter(Plugins().all("model").values())).folder)


@dataclass(frozen=True)
class Prior(Tracker):
    name = "prior"
    soh: float = 100.0

    def with_bundle(self, bundle):
        return replace(self, soh=float(bundle.card["prior"])) if "prior" in bundle.card else self

    def update(self, evidence, battery, state):
        return Health(self.soh, (self.soh - 1, self.soh + 1), "none", "")


PLUGINS = Plugins(type("Guest", (), {"register_trackers": staticmethod(hookimpl(lambda register: register(Prior())))}))


def load(folder, card, files=None, tracker="prior"):
    Bundle({"method": "type", "runtime": "prior", **card}, files or {}).write(folder)
    return GuardedEstimatorSet(PLUGINS, PLUGINS.guard, BATTERY, tracker, [folder])


def soh(methods):
    return methods.track(Evidence(START_S), {}).soh_percent


def test_each_battery_s_tracker_gets_its_own_bundle_and_a_new_one_recomputes(tmp_path):
    one, other = load(tmp_path, {"prior": 91}), load(tmp_path, {"prior": 84})
    assert (soh(one), soh(other), one.faults, one.models) == (91, 84, [], ())
    assert one.fingerprint != other.fingerprint


def test_one_bundle_serves_an_estimator_and_the_tracker(tmp_path):
    methods = load(tmp_path, {**SHIPPED.card, "prior": 91}, SHIPPED.files)
    assert (soh(methods), methods.models) == (91, (SHIPPED.card["method"],))


def test_a_bundle_that_either_of_them_refuses_is_used_by_neither(tmp_path):
    for card in ({**SHIPPED.card, "prior": "high"}, {**SHIPPED.card, "prior": 91, "curves": {}}):
        methods = load(tmp_path, card, SHIPPED.files)
        assert (soh(methods), methods.models) == (100, ("model",))
        assert "cannot be loaded" in str(*methods.faults)


def test_a_bundle_for_another_tracker_is_a_fault(tmp_path):
    assert "no runtime 'prior'" in str(*load(tmp_path, {"prior": 91}, tracker="kalman").faults)
