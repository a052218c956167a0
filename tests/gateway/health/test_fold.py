import json

import pytest

from soh_gateway import Calibration, Declined, Estimate, Plugins
from soh_gateway.api.times import DAY_S
from soh_gateway.api.values import Replacement
from soh_gateway.health.checked_fold import CheckedFold
from soh_gateway.health.checkpoint import Checkpoint
from soh_gateway.health.fold import Fold
from support.packs import BATTERY, START_S, daily_charges, detect


def day_of(charge):
    return round((charge.start_s - START_S) / DAY_S)


class Learner:
    """Notes the day of each charge that it is taught with. It cannot use the charges of day 9."""

    estimators = ("learner",)

    def estimate(self, estimator, charge, state):
        return Declined("never", "it only learns")

    def learn(self, estimator, charge, measured, state):
        if day_of(charge) != 9:
            state["taught"] = [*state.get("taught", []), day_of(charge)]
        return day_of(charge) != 9

    def track(self, evidence, state):
        return Declined("none", "it only learns")


@pytest.mark.parametrize(
    ("before", "after", "taught"),
    [([2, 8], [20], [8]), ([2], [12, 13], [12]), ([7, 9], [], [7]), ([-10], [30], []), ([], [15], [15])],
)
def test_a_calibration_pairs_with_the_nearest_usable_charge_within_two_weeks(before, after, taught):
    charges = {str(day_of(charge)): charge for charge in detect(daily_charges([*before, *after]))}
    fold = Fold(BATTERY, Learner(), charges.__getitem__, Checkpoint())
    for day in before:
        fold.add_charge(str(day), charges[str(day)])
    fold.add_calibration(Calibration("c1", START_S + 10 * DAY_S, 90))
    for day in after:
        fold.add_charge(str(day), charges[str(day)])
    assert fold.checkpoint.estimators["learner"].get("taught", []) == taught


class Mistaken:
    """A model that gives 70 until it sees, on day 2, that the cells are not its own. `coulomb` gives 90."""

    def __init__(self, *estimators):
        self.estimators = estimators

    def estimate(self, estimator, charge, state):
        if estimator == "coulomb":
            return Estimate(90, 3, 2.7, ("soc",))
        return Estimate(70, 1, 0.5, ("voltage",)) if day_of(charge) < 2 else Declined("unsuited", "", retracts=True)

    def learn(self, estimator, charge, measured, state):
        return True

    def track(self, evidence, state):
        health = Plugins().get("tracker", "kalman").update(evidence, BATTERY, state)
        state.update(json.loads(json.dumps(state)))
        return health


def health_after_three_days(methods):
    at = Checkpoint()
    for charge in detect(daily_charges(range(3))):
        fold = Fold(BATTERY, methods, None, Checkpoint.from_json(at.to_json()))
        fold.add_charge("session", charge)
        at = fold.checkpoint
    return fold.health


def test_a_model_of_another_cell_type_takes_its_first_answers_back():
    assert health_after_three_days(Mistaken("model")).code == "none"
    assert health_after_three_days(Mistaken("coulomb", "model")) == health_after_three_days(Mistaken("coulomb"))


def test_a_plugin_written_for_the_last_release_retracts_by_its_code():
    assert Declined("other_cell_type", "").retracts
    assert not Declined("too_shallow", "").retracts


def test_a_checkpoint_with_a_disputed_test_comes_back_from_json_as_it_was():
    charges = dict(zip("abc", detect(daily_charges(range(3))), strict=True))
    fold = CheckedFold(BATTERY, Mistaken("coulomb"), charges.get, Checkpoint())
    fold.add_replacement(Replacement("new", START_S - DAY_S, "it was entered"))
    for session, charge in charges.items():
        fold.add_charge(session, charge)
    fold.add_calibration(Calibration("low", START_S + 4 * DAY_S, 0.4 * BATTERY.nominal_ah))
    assert fold.checkpoint.dispute.without.first_estimates
    assert Checkpoint.from_json(fold.checkpoint.to_json()) == fold.checkpoint


@pytest.mark.parametrize("text", ['{"suspicion": {}}', '{"dispute": {}}', '{"time_s": "noon"}', "[1]", "null"])
def test_a_checkpoint_of_another_shape_is_not_used(text):
    assert Checkpoint.from_json(text) is None
