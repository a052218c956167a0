"""What every forecasting tracker must do. All histories here are simulated."""

import json
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from soh_gateway import Battery, Calibration, Declined, Estimate, Evidence, Plugins

DAY, YEAR = 86_400, 365.25 * 86_400
START = datetime.fromisoformat("2024-01-01T00:00Z").timestamp()
TRACKERS = Plugins().all("tracker")
pytestmark = pytest.mark.parametrize("name", ["ekf", "particle-filter", "arima", "lstm", "fade-laws"])


def by_soc(soh):
    return Estimate(float(soh), 3.35, 3.0, ("soc",))


def by_voltage(soh):
    return Estimate(float(soh), 2.5, 2.0, ("voltage",))


class Life:
    """A pack of 100 Ah, whose tracker's state goes through JSON at each step."""

    def __init__(self, name, seed=0):
        self.tracker, self.state, self.random = TRACKERS[name], {}, np.random.default_rng(seed)

    def tell(self, evidence):
        self.health = self.tracker.update(evidence, Battery("pack", 100), self.state)
        self.state = json.loads(json.dumps(self.state, allow_nan=False))
        return self.health

    def charge(self, day, **estimates):
        return self.tell(Evidence(START + day * DAY, estimates))

    def measure(self, day, capacity_ah):
        return self.tell(Evidence(START + day * DAY, calibration=Calibration("c", START + day * DAY, capacity_ah)))

    def fade(self, days, soh, per_year=0.0):
        for day in days:
            self.charge(day, coulomb=by_soc(soh - per_year * day * DAY / YEAR + self.random.normal(0, 1.5)))
        return self.health

    @property
    def half_width(self):
        return self.health.interval_percent[1] - self.health.soh_percent

    def covers(self, soh):
        return self.health.interval_percent[0] <= soh <= self.health.interval_percent[1]


def test_says_why_there_is_no_figure(name):
    life = Life(name)
    assert "No charge has given an estimate" in life.charge(0).reason
    life.charge(1, coulomb=by_soc(95))
    assert "too old" in life.charge(20 * 365).reason
    assert life.charge(20 * 365 + 1, coulomb=by_soc(60)).soh_percent == pytest.approx(60, abs=0.1)
    assert "the state of charge in 1 charge" in life.health.basis_text


def test_basis_names_the_evidence(name):
    life = Life(name)
    assert life.charge(0, coulomb=by_soc(95)).basis_kind == "soc_only"
    assert "the BMS's own state of charge, which can hide fade" in life.health.basis_text
    assert life.charge(1, coulomb=by_soc(95), forest=by_voltage(94)).basis_kind == "estimated"
    assert life.measure(2, 94).basis_kind == "calibrated"
    assert life.health.basis_text == (
        "Based on a capacity test of 2024-01-03, and on the state of charge in 2 charges and the voltage in 1 charge."
    )


def test_bias_does_not_average_away_over_charges_or_estimators(name):
    life = Life(name)
    for day in range(60):
        life.charge(day, **{f"model{n}": by_voltage(90 + life.random.normal(0, 1.5)) for n in range(4)})
        assert life.half_width >= 1.644 * 2
    assert life.half_width < 1.645 * 2.5


def test_a_charge_without_estimates_widens_the_interval_and_changes_nothing(name):
    life = Life(name)
    life.fade(range(0, 100, 5), 95)
    before, half_width = json.dumps(life.state), life.half_width
    life.charge(400)
    assert life.half_width > half_width + 1
    assert json.dumps(life.state) == before


@pytest.mark.parametrize("reads_afterwards", [97, 88], ids=["keeps its bias", "learns from the test"])
def test_a_test_corrects_at_once_and_for_good(name, reads_afterwards):
    life = Life(name)
    life.fade(range(0, 200, 5), 97)
    assert life.measure(200, 88).soh_percent == pytest.approx(88, abs=0.3)
    assert life.half_width < 1.5
    health = life.fade(range(201, 260, 3), reads_afterwards)
    assert health.soh_percent == pytest.approx(88, abs=1.2)
    assert health.forecast["soh_in_1_year_percent"] > 84, "the correction is not fade"


def test_tests_alone_give_a_trend(name):
    life = Life(name)
    for half_years in range(6):
        health = life.measure(half_years * 182.6, 100 - 2 * half_years)
    assert health.basis_text.endswith("alone.")
    assert health.forecast["soh_in_1_year_percent"] == pytest.approx(86, abs=1.5)


def test_tests_expose_a_bms_that_hides_fade(name):
    life = Life(name)
    for half_years in range(6):
        life.measure(half_years * 182, 100 - 3 * half_years)
        life.fade(range(half_years * 182 + 7, half_years * 182 + 182, 14), 100)
    assert life.covers(82)
    assert life.health.forecast["soh_in_1_year_interval_percent"][0] < 76
    assert life.health.forecast["soh_in_1_year_percent"] < life.health.soh_percent - 2


def test_one_wild_estimate_is_ignored_and_a_lasting_loss_is_followed(name):
    life = Life(name)
    before = life.fade(range(0, 200, 4), 95).soh_percent
    assert life.charge(200, coulomb=by_soc(60)).soh_percent == pytest.approx(before, abs=0.5)
    life.fade(range(201, 210), 95)
    life.fade([210, 211], 83)
    assert life.covers(84.5)
    assert life.fade(range(212, 218), 83).soh_percent == pytest.approx(83, abs=1.5)


def test_a_loss_too_small_to_be_an_outlier_is_followed(name):
    errors = []
    for seed in range(10):
        life = Life(name, seed)
        life.fade(range(0, 100, 2), 95)
        life.measure(100, 95)
        life.fade(range(101, 120, 2), 95)
        errors.append(life.fade(range(121, 136), 91).soh_percent - 91)
    assert np.sqrt(np.mean(np.square(errors))) < 1.5


def test_an_estimator_that_scatters_more_than_it_states_is_found_out(name):
    life = Life(name)
    errors = [life.charge(day, coulomb=by_soc(life.random.normal(90, 5))).soh_percent - 90 for day in range(150)]
    assert np.sqrt(np.mean(np.square(errors[75:]))) < 2


def test_a_wild_first_estimate_is_overcome(name):
    life = Life(name)
    life.charge(0, coulomb=by_soc(60))
    assert life.fade(range(1, 8), 95).soh_percent == pytest.approx(95, abs=1.5)


def test_the_interval_spans_estimators_that_disagree(name):
    life = Life(name)
    for day in range(40):
        life.charge(day, coulomb=by_soc(98), forest=by_voltage(98 if day < 20 else 84))
    assert life.covers(97)
    assert life.covers(85)


def test_forecast_of_a_steady_fade(name):
    life = Life(name)
    assert life.fade(range(0, 170, 7), 100, per_year=5).forecast is None
    ahead = life.fade(range(175, 735, 7), 100, per_year=5).forecast
    assert ahead["end_of_life_percent"] == 80
    # The laws take noise for a bend, and extrapolate it.
    assert ahead["soh_in_1_year_percent"] == pytest.approx(85, abs=5 if name == "fade-laws" else 2.5)
    low, high = ahead["soh_in_1_year_interval_percent"]
    assert 70 < low < 85 < high < 100
    earliest, latest = ahead["end_of_life_interval"]
    assert "2026-01-01" < earliest < "2028-01-01" < (latest or "never")
    assert max(earliest, "2027-01-01") < ahead["end_of_life"] < min(latest or "never", "2029-06-01")


@pytest.mark.parametrize(("soh", "end_of_life"), [(100, None), (60, "2025-02-04")])
def test_end_of_life_beyond_the_horizon_or_reached(name, soh, end_of_life):
    life = Life(name)
    for day in range(0, 401, 20):
        health = life.charge(day, coulomb=by_soc(soh))
    assert health.forecast["end_of_life"] == end_of_life


def test_intervals_hold_the_truth_nine_times_in_ten(name):
    covered = []
    for seed, bias in enumerate(np.sort(np.random.default_rng(0).normal(0, 3, 4000))[100::200]):
        life = Life(name, seed)
        for day in np.cumsum(life.random.exponential(10, 20)):
            life.fade([day], 100 + bias, per_year=4)
            covered.append(life.covers(100 - 4 * day / 365.25))
    assert 0.85 <= np.mean(covered) <= 0.97


def test_state_is_bounded_and_the_same_every_time(name):
    life, twin = Life(name), Life(name)
    assert life.fade(range(0, 500, 45), 100, 2) == twin.fade(range(0, 500, 45), 100, 2)
    life.fade(range(500, 2500, 70), 100, 2)
    size = len(json.dumps(life.state))
    life.fade(range(2500, 3650, 70), 100, 2)
    assert len(json.dumps(life.state)) < 1.02 * size < 60_000


@st.composite
def estimates(draw):
    sd = draw(st.sampled_from([1e-5, 2, 999]))
    return Estimate(draw(st.floats(0.01, 999)), sd, sd * draw(st.sampled_from([0, 0.8, 1])), ("voltage",))


@given(
    steps=st.lists(
        st.tuples(
            st.sampled_from([-400, 0, 1e-5, 1, 30, 400, 4000]),
            st.floats(1, 500) | st.dictionaries(st.sampled_from("abc"), estimates()),
        ),
        min_size=5,
        max_size=15,
    )
)
def test_any_history_gives_a_sound_answer(name, steps):
    life, day = Life(name), 0
    for wait, news in steps:
        day += wait
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            health = life.charge(day, **news) if isinstance(news, dict) else life.measure(day, news)
        if isinstance(health, Declined):
            assert not news
        else:
            assert 0 <= health.interval_percent[0] <= health.soh_percent <= health.interval_percent[1] < np.inf
            json.dumps(health.forecast, allow_nan=False)
