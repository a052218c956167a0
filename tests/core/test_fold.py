import pytest

from soh_gateway import Calibration, Declined
from soh_gateway.core.fold import Checkpoint, Fold
from soh_gateway.core.times import DAY_S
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
