"""On a simulated pack with stepped current, whose time constant is not the one that the estimator assumes."""

import json

import numpy as np
import pytest

from soh_gateway import Battery, Calibration, Estimate, Plugins, find_charges
from soh_gateway.api.times import DAY_S
from soh_gateway.health.checkpoint import Checkpoint
from soh_gateway.health.fold import Fold
from soh_gateway.plugins.estimator_set import GuardedEstimatorSet
from soh_gateway.plugins.supervisor import Guard
from support.cli import payloads, replay
from support.packs import START_S, detect, drive_cycle
from support.solar import SolarBank

NAME = "self-alignment"
PLUGINS = Plugins()


def sloped(soc):
    return 3.45 + 0.25 * soc + 0.45 * soc**2 + 0.015 * np.sin(12 * soc)


def flat(soc):
    return 3.25 + 0.1 * soc + 0.25 * np.exp((soc - 1) / 0.02)


class History:
    def __init__(self, chemistry=None):
        self.battery = Battery("battery", 100.0, chemistry=chemistry)
        self.day, self.rng, self.charges = 0, np.random.default_rng(0), {}
        methods = GuardedEstimatorSet(PLUGINS, Guard(), self.battery, "kalman", [])
        self.fold = Fold(self.battery, methods, self.charges.get, Checkpoint())

    def charge(self, soh=90, *, bms_ah=None, days=1, curve=sloped, span=None, jump=0):
        """`bms_ah` is what the SOC is counted against; without it there is none."""
        self.day += days
        start, ah = self.rng.uniform(0.1, 0.35), (span or self.rng.uniform(0.45, 0.6)) * soh
        steps = [(1200 * ah / amperes, amperes) for amperes in self.rng.uniform(0.8, 1.2) * np.array([100, 70, 35])]
        rows = drive_cycle((60, 0), *steps, step_s=10, start_s=START_S + self.day * DAY_S)
        rate, filled = rows["current_a"] / 100, np.cumsum(rows["current_a"]) / 360
        lagged = np.convolve(rate, np.exp(-np.arange(200) / 24) / 24)[: len(rate)]
        volts = 96 * (curve(start + filled / soh) + 0.05 * rate + 0.025 * lagged)
        soc = np.floor(100 * (start + filled / (bms_ah or np.nan))) + jump * (filled > 0.8 * ah)
        (self.charges[self.day],) = detect(rows.with_columns(voltage_v=volts.round(), soc_pct=soc))
        return self.fold.add_charge(self.day, self.charges[self.day])[NAME]

    def several(self, count, soh=90, **options):
        return [self.charge(soh, **options) for _ in range(count)]

    def calibrate(self, soh):
        self.fold.add_calibration(Calibration("test", START_S + (self.day + 0.3) * DAY_S, soh))


def mean(estimates):
    return np.mean([one.soh_percent for one in estimates])


def test_the_first_charges_lend_their_scale_and_their_bias():
    first, *later = History().several(12, bms_ah=93)
    assert first.code == "no_earlier_curve"
    assert [one.soh_percent for one in later] == pytest.approx([93] * 11, abs=2)
    assert all(one.evidence == ("voltage", "soc") and one.bias_sd_points > 0.03 * 93 for one in later)


@pytest.mark.parametrize(("charges", "days"), [(10, 1), (3, 15)])
def test_it_shows_a_loss_that_the_soc_hides_and_never_goes_back_to_the_soc(charges, days):
    history = History()
    history.several(charges, bms_ah=90, days=days)
    assert mean(history.several(30, 81, bms_ah=90, days=3)[-5:]) == pytest.approx(81, abs=1.2)


def test_a_soc_that_is_later_seen_to_jump_casts_doubt_on_the_scale_that_it_lent():
    history = History()
    before = history.several(12, bms_ah=90)[-1]
    assert history.several(12, bms_ah=90, jump=12)[-1].bias_sd_points > 2 * before.bias_sd_points


def test_without_soc_it_learns_the_curve_and_waits_for_a_calibration():
    history = History()
    assert history.several(6)[-1].code == "not_anchored"
    history.calibrate(90)
    later = history.several(5, 84)
    assert mean(later) == pytest.approx(84, abs=1)
    assert {one.evidence for one in later} == {("voltage",)}


@pytest.mark.parametrize("charges_before", [0, 1, 4])
def test_a_calibration_outranks_the_soc_whenever_it_comes(charges_before):
    history = History()
    history.several(charges_before, bms_ah=100)
    history.calibrate(90)
    assert mean(history.several(6, bms_ah=100)[1:]) == pytest.approx(90, abs=1.5)


def test_a_calibration_after_a_sudden_loss_is_not_tied_to_the_charges_before_it():
    history = History()
    history.several(6)
    history.several(2, 75)
    history.calibrate(75)
    assert mean(history.several(4, 75)) == pytest.approx(75, abs=2)


def test_the_bias_grows_until_a_calibration_and_an_old_anchor_is_given_up():
    history = History()
    biases = [one.bias_sd_points for one in history.several(12, bms_ah=90, days=30)[1:]]
    assert biases == sorted(biases)
    assert history.charge(days=2000).code == "anchor_too_old"
    history.calibrate(90)
    assert history.charge().bias_sd_points < biases[0] < biases[-1]


def test_other_cells_are_declined_and_then_learnt_without_the_old_scale():
    history = History()
    history.several(12, bms_ah=90)
    codes = [
        one.code for one in history.several(14, bms_ah=90, curve=lambda soc: sloped(soc) + 0.04 * np.sin(30 * soc))
    ]
    assert (codes[0], codes[-1]) == ("curve_differs", "not_anchored")


def test_the_curve_decides_what_is_flat_not_the_label():
    assert {one.code for one in History().several(3, bms_ah=90, curve=flat)} == {"curve_flat"}
    assert isinstance(History("lfp").several(3, bms_ah=90)[-1], Estimate)


def test_the_steep_foot_of_lfp_does_not_pass_for_a_sloping_curve():
    battery, state, estimator = Battery("bank", 200.0), {}, PLUGINS.get("estimator", NAME)
    charges = find_charges(SolarBank().run(365, np.random.default_rng(2)), battery)
    assert len(charges) > 365
    assert not any(isinstance(PLUGINS.estimate(estimator, charge, battery, state), Estimate) for charge in charges)


@pytest.mark.parametrize(("span", "code"), [(0.08, "charge_too_small"), (0.13, "too_little_overlap")])
def test_a_short_charge_is_declined(span, code):
    history = History()
    history.several(3, bms_ah=90)
    assert history.charge(bms_ah=90, span=span).code == code


def test_the_state_stays_small():
    history = History()
    history.several(60, bms_ah=90, days=10)
    assert len(json.dumps(history.fold.checkpoint.estimators[NAME])) < 20_000


def test_a_real_car_with_stepped_charges_repeats_itself(real_data):
    sessions = payloads(replay(real_data / "fleet/car01.csv.gz", "--nominal-ah", 150), "session")
    deep = [session for session in sessions if session["soc_end_percent"] - session["soc_start_percent"] >= 30]
    found = [one["soh_percent"] for session in deep for one in session["estimates"] if one["estimator"] == NAME]
    assert len(found) > 0.9 * len(deep)
    assert np.std(found) < 1.5
