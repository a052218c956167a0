"""The features of Ma, Shu and Oji, on made-up charges whose values are known."""

import numpy as np
import pytest

from soh_gateway import Battery, Plugins, Samples, find_charges
from soh_gateway.simulation.pack import Pack

PLUGINS = Plugins()
PACK = Battery("pack", 100, 96, "nmc")
HOLD = {
    "elements": ["cv_duration_s", "cv_charge", "peak_time_s"],
    "full_v": 4.2, "cut_off_c": 0.05, "empty_v": 3.7, "foot_v": 0.04,
}  # fmt: skip
TIME_S = np.arange(0, 9000, 2.0)


def cc_cv(**columns):
    """50 A for 5000 s, then a decay with a time constant of 1000 s. It starts warm, and peaks at 5400 s."""
    usual = {
        "voltage_v": 96 * np.interp(TIME_S, [0, 400, 5000], [3.3, 3.7, 4.2]),
        "current_a": 50 * np.exp(-np.maximum(TIME_S - 5000, 0) / 1000),
        "temp_max_c": np.interp(TIME_S, [0, 900, 1800, 5400, 9000], [40, 24, 25, 30, 25]),
    }
    return Samples(TIME_S, usual | columns)


def extract(feature, samples, parameters):
    (charge,) = find_charges(samples, PACK)
    return PLUGINS.get("feature", feature).extract(charge, PACK, parameters)


def test_the_constant_voltage_phase_and_the_peak_after_a_warm_start():
    features = extract("constant-voltage", cc_cv(), HOLD)
    # The phase runs from 96 % of the steady current to 5 A.
    assert features["vector"] == pytest.approx([1000 * np.log(48 / 5), (48 - 5) / 3.6 / 100, 5400], rel=0.003)
    assert features["c_rate"] == pytest.approx([0.5])


@pytest.mark.parametrize(
    ("samples", "code"),
    [
        (cc_cv().take(TIME_S < 4000), "no_cv_phase"),
        (cc_cv().take(TIME_S < 6500), "no_cv_phase"),
        (cc_cv(current_a=cc_cv()["current_a"] * ((TIME_S < 6000) | (TIME_S > 6100))), "no_cv_phase"),
        (cc_cv(current_a=cc_cv()["current_a"] + 30 * (TIME_S < 2000)), "current_not_constant"),
        (cc_cv().take((TIME_S < 5200) | (TIME_S > 5500)), "gap_in_window"),
        (cc_cv().take(TIME_S > 330), "not_from_empty"),
        (cc_cv().take(TIME_S > 2000), "not_from_empty"),
        (cc_cv(soc_pct=10 + TIME_S / 100), "not_from_empty"),
        (cc_cv(temp_max_c=np.full(len(TIME_S), np.nan)), "no_temperature"),
        (cc_cv(temp_max_c=np.full(len(TIME_S), 25.0)), "no_temperature_peak"),
    ],
)
def test_the_constant_voltage_feature_declines(samples, code):
    assert extract("constant-voltage", samples, HOLD).code == code


def test_without_the_peak_a_partial_charge_will_do():
    parameters = HOLD | {"elements": ["cv_charge"]}
    partial, whole = (extract("constant-voltage", rows, parameters) for rows in (cc_cv().take(TIME_S > 3000), cc_cv()))
    assert partial["vector"] == pytest.approx(whole["vector"], rel=0.003)


def test_the_summary_of_a_deep_charge():
    samples = cc_cv(soc_pct=np.linspace(20, 95, len(TIME_S)), current_a=np.full(len(TIME_S), 30.0))
    assert extract("charge-summary", samples, {})["vector"] == pytest.approx([20, 95, 3.3, 4.2, 0.3])
    assert extract("charge-summary", samples.take(TIME_S < 3000), {}).code == "soc_span_too_small"
    assert extract("charge-summary", cc_cv(), {}).code == "no_soc"


@pytest.mark.parametrize("soh", [98, 78])
def test_a_quarter_of_an_hour_gives_the_durations_of_the_whole_curve(train, soh):
    parameters = train("short-charge", low_v=None, trials=10).card["feature"]["parameters"]
    whole = Pack(100, 96).charge(soh, (0, 1), 5, np.random.default_rng(0))
    steady = whole.take(whole["current_a"] > 38)
    truth = np.diff(np.interp(parameters["edges_v"], np.sort(steady["voltage_v"]) / 96, steady.time_s))
    minutes = whole.time_s / 60
    short = extract("completed-curve", whole.take((minutes > 60) & (minutes <= 76)), parameters)
    assert short["vector"] == pytest.approx(truth, rel=0.04)
    assert (
        extract("completed-curve", whole.take((minutes > 60) & (minutes < 70)), parameters).code == "window_not_covered"
    )


@pytest.mark.parametrize(("from_s", "until_s", "code"), [(70, 800, "gap_in_window"), (2000, 2700, None)])
def test_the_summary_needs_the_voltage_at_the_ends_even_if_a_counter_bridges_the_gap(from_s, until_s, code):
    current_a = np.where(TIME_S > 100, 30.0, 0.0)
    counter = np.cumsum(current_a) / 1800
    rows = cc_cv(current_a=current_a, bms_in_ah=counter + 1e-3 * (TIME_S > 60), soc_pct=10 + counter)
    summary = extract("charge-summary", rows.take((from_s > TIME_S) | (until_s < TIME_S)), {})
    assert getattr(summary, "code", None) == code
