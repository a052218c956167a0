"""On a simulated pack of unknown cell type, through the default estimators and tracker."""

import json
from dataclasses import replace

import numpy as np
import pytest

from soh_gateway import Battery, Calibration, Estimate, Plugins, Samples, find_charges
from soh_gateway.api.times import DAY_S
from soh_gateway.health.checkpoint import Checkpoint
from soh_gateway.health.fold import Fold
from soh_gateway.plugins.estimator_set import GuardedEstimatorSet
from soh_gateway.plugins.supervisor import Guard
from support.cli import payloads, replay
from support.packs import LFP, NMC, START_S, detect, drive_cycle

NAME = "self-alignment"
PLUGINS = Plugins()
WINDOWS = [(0.4, 0.9), (0.3, 1), (0.25, 0.8), (0.5, 1), (0.2, 0.85), (0.35, 1)]


class Car:
    """Rated 100 Ah. `soc` is "true", None, or the capacity that a blind BMS counts against."""

    def __init__(self, ah=85.0, soc="true", chemistry="nmc"):
        self.ah, self.soc, self.day, self.charges = ah, soc, 0, {}
        self.battery = Battery("battery", 100.0, 96, chemistry)
        methods = GuardedEstimatorSet(PLUGINS, Guard(), self.battery, "kalman", [])
        self.fold = Fold(self.battery, methods, self.charges.get, Checkpoint())

    def charge(self, low, high, *, days=2, gain=1, offset_a=0, celsius=25, step_s=10, rest_s=300):
        self.day += days
        steps = [(3600 * (high - low) * self.ah / 2 / amperes, amperes) for amperes in (36, 24)]
        rows = drive_cycle((rest_s, 0), *steps, (rest_s, 0), step_s=step_s, start_s=START_S + self.day * DAY_S)
        rate = rows["current_a"] / 100
        share = low + (high - low) * np.cumsum(rate) / rate.sum()
        lagged = np.convolve(rate, np.exp(-np.arange(200) * step_s / 200) * step_s / 200)[: len(rate)]
        volts = (
            np.interp(share, *(LFP if self.battery.chemistry == "lfp" else NMC)) + 0.04 * (rate - 0.3) + 0.02 * lagged
        )
        counted = self.ah if self.soc == "true" else self.soc or np.nan
        (self.charges[self.day],) = detect(
            rows.with_columns(
                voltage_v=(96 * volts).round(1),
                current_a=gain * rows["current_a"] + offset_a,
                soc_pct=np.round(100 - 100 * (1 - share) * self.ah / counted),
                temp_min_c=np.full(len(rows), float(celsius)),
            )
        )
        return self.fold.add_charge(self.day, self.charges[self.day])[NAME]

    def drive(self, rounds=1, **options):
        return [self.charge(*window, **options) for window in WINDOWS * rounds][-1]

    def test(self):
        self.fold.add_calibration(Calibration("test", START_S + (self.day + 0.5) * DAY_S, self.ah))

    def curve(self):
        return PLUGINS.get("estimator", NAME).read_curve(self.fold.checkpoint.estimators.get(NAME, {}), self.battery)

    def holds(self, soh):
        return self.fold.health.interval_percent[0] <= soh <= self.fold.health.interval_percent[1]

    @property
    def width(self):
        return np.ptp(self.fold.health.interval_percent)


def test_partial_charges_join_into_a_span_that_none_of_them_covers():
    car = Car(soc=None)
    assert car.curve() is None
    spans = [(car.charge(*window), car.curve()[0].measured_ah)[1] for window in [(0.45, 0.85), (0.6, 1), (0.15, 0.7)]]
    assert spans == pytest.approx([0.4 * 85, 0.55 * 85, 0.85 * 85], abs=1.2)
    span, found = car.curve()
    assert span.volts == pytest.approx(np.interp(0.15 + span.ah / 85, *NMC), abs=0.035)
    assert found.below_ah + span.measured_ah + found.above_ah == pytest.approx(found.ah)


@pytest.mark.parametrize(("soc", "widest"), [("true", 14), (100, 24), (None, 26)])
def test_the_interval_holds_the_capacity_whatever_the_soc(soc, widest):
    car = Car(75, soc)
    car.drive()
    assert car.holds(75) and car.width < widest
    assert car.fold.health.basis_kind == "estimated"
    assert f"{100 * car.curve()[1].measured_share:.0f} % of the capacity was measured" in car.fold.health.basis_text


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_an_ordinary_charge_that_is_whole_narrows_the_interval_for_good(chemistry):
    car = Car(chemistry=chemistry)
    car.drive()
    before = car.width
    car.charge(0, 1)
    car.drive(2)
    assert car.fold.health.soh_percent == pytest.approx(85, abs=1)
    assert car.width < min(9, 0.8 * before)


def test_a_test_far_from_the_curves_level_is_not_taken_for_a_loss_that_goes_on():
    car = Car(97, chemistry=None)
    car.drive(2, days=7)
    car.fold.add_calibration(Calibration("test", START_S + (car.day + 0.5) * DAY_S, 35))
    car.drive(days=7)
    assert car.fold.health.soh_percent == pytest.approx(35, abs=1)


def test_the_lowest_point_outlasts_many_shallow_charges_and_follows_a_loss():
    car = Car(soc=None)
    car.charge(0.05, 0.6)
    car.drive(3)
    car.ah = 78
    car.drive(2)
    assert car.curve()[0].measured_ah == pytest.approx(0.95 * 78, abs=1.5)
    assert len(json.dumps(car.fold.checkpoint.estimators[NAME])) < 20_000


def test_a_loss_that_the_soc_hides_is_not_given_back():
    car = Car(90, soc=90)
    car.drive(2)
    before, car.ah = car.fold.health.soh_percent, 85.5
    car.drive(4, days=8)
    assert before - car.fold.health.soh_percent == pytest.approx(4.5, abs=1.5)


def test_a_blind_soc_is_still_seen_to_count_the_rating_after_the_pack_has_shrunk():
    car = Car(85, soc=100)
    car.drive(2)
    car.ah = 80
    car.drive()
    span, found = car.curve()
    assert span.counted_ah == pytest.approx(100, abs=1)
    assert found.chance_of_blind > 0.9


def test_a_deeper_charge_revises_the_level_and_not_the_trend():
    car = Car(70, soc=None)
    shallow = [car.charge(0.55, 1) for _ in range(5)][-1]
    deep = [car.charge(0, 1) for _ in range(4)][-1]
    assert deep.bias_sd_points < shallow.bias_sd_points / 2
    assert deep.trend_percent == pytest.approx(shallow.trend_percent, abs=1.5)
    assert car.fold.health.soh_percent == pytest.approx(deep.soh_percent, abs=1)


def test_a_charge_that_does_not_reach_the_curve_is_not_joined_to_it():
    car = Car(soc=None)
    car.charge(0.5, 1)
    assert car.charge(0, 0.46).code == "too_little_overlap"
    assert car.curve()[0].measured_ah == pytest.approx(0.5 * 85, abs=1)


@pytest.mark.parametrize("high", [0.3, 0.55, 0.6])
def test_a_real_cars_charge_that_hardly_overlaps_does_not_stretch_the_curve(real_data, high):
    rows = np.genfromtxt(real_data / "tested/ev07.csv.gz", delimiter=",", names=True)
    share = np.cumsum(rows["current_a"]) / rows["current_a"].sum()
    battery, estimator, state = Battery("car", 110.0, 90, "nmc"), PLUGINS.get("estimator", NAME), {}
    for day, part in enumerate((rows[share >= 0.5], rows[share <= high])):
        columns = {name: part[name] for name in ("voltage_v", "current_a")}
        (charge,) = find_charges(Samples(START_S + day * DAY_S + part["time_s"], columns), battery)
        PLUGINS.estimate(estimator, charge, battery, state)
    covered = 1 if high > 0.5 else 0.5
    assert estimator.read_curve(state, battery)[0].measured_ah == pytest.approx(covered * 101.24, abs=2)


def test_an_offset_of_the_current_sensor_is_taken_off_where_rests_show_it():
    measured = []
    for rest_s in (300, 10):
        car = Car()
        car.drive(offset_a=0.9, rest_s=rest_s)
        car.charge(0, 1, offset_a=0.9, rest_s=rest_s)
        assert car.holds(85)
        measured.append(car.curve()[0].measured_ah)
    assert measured == pytest.approx([85, 85 * 1.031], abs=0.7)


def test_a_load_at_rest_is_not_taken_for_an_offset():
    car = Car()
    car.charge(0, 1)
    charge = car.charges[car.day]
    current = charge.samples["current_a"]
    loaded = replace(charge, samples=charge.samples.with_columns(current_a=np.where(current == 0, -1.0, current)))
    feature = PLUGINS.get("feature", "loaded-curve")
    assert [feature.extract(one, car.battery, {})["rest_c"].tolist() for one in (charge, loaded)] == [[0], []]


def test_cold_after_a_test_is_not_fade_but_a_loss_that_stays_in_the_warm_is():
    car = Car()
    car.drive()
    car.test()
    car.ah = 0.88 * 85
    car.drive(4, celsius=-3)
    assert car.fold.health.soh_percent == pytest.approx(85, abs=1.5)
    car.drive(2)
    assert car.holds(car.ah)


def test_a_current_that_reads_high_after_a_test_does_not_heal_the_pack():
    car = Car()
    car.drive()
    car.test()
    car.drive()
    before = car.width
    car.drive(4, gain=1.06)
    assert car.fold.health.soh_percent < 86
    assert car.holds(85) and car.width > before


def test_a_row_a_minute_is_enough():
    dense, sparse = Car(), Car()
    dense.drive()
    assert isinstance(sparse.drive(step_s=60), Estimate)
    assert sparse.fold.health.soh_percent == pytest.approx(dense.fold.health.soh_percent, abs=1.5)


def test_a_real_cars_soc_is_not_taken_for_blind_when_the_level_is_revised(real_data):
    options = "--nominal-ah", 150, "--cells-in-series", 91, "--chemistry", "nmc"
    healths = payloads(replay(real_data / "fleet/car01.csv.gz", *options), "health")
    assert healths[-1]["basis"]["kind"] == "estimated"
    assert not any("left out" in health["basis"]["text"] for health in healths)
