"""What the two learning runtimes make of calibrations, with graphs whose errors are known."""

import numpy as np
import pytest

from soh_gateway import Battery, Dataset, Estimate, Plugins, Training
from soh_models.export.networks import Layer, Network
from soh_models.papers.blended import Pool
from soh_models.training.design import Design
from soh_models.training.regression import Fitted, with_card

CELL = Battery("cell", 2.0, 1, "nmc")
PLUGINS = Plugins()


def model(runtime, offsets, **settings):
    """Its only feature is an SOH, to which each of its outputs adds an offset. Its card claims an error of 1."""
    soh = np.tile(np.linspace(100, 70, 31), 4)
    rows = Design("any", {}, soh[:, None], soh, np.repeat(list("abcd"), 31), soh * np.nan, soh * np.nan)
    pool = Pool([Network([Layer(np.ones((1, 1)), offset)]) for offset in offsets])
    training = Training(Dataset("made up", "", "", CELL, ()), PLUGINS, {}, 0, print)
    bundle = Fitted(pool, np.zeros(1), np.ones(1)).bundle("test", training, rows, settings, np.ones(len(soh)))
    return PLUGINS.load_model(with_card(bundle, runtime=runtime))


def taught(estimator, *pairs, sd=0.1):
    """The state after calibrations, each given as its feature and its measured SOH."""
    state = {}
    for feature, measured in pairs:
        estimator.learn({"vector": np.array([feature])}, Estimate(measured, sd, 0.0, ("calibration",)), CELL, state)
    return state


def answer(estimator, feature, state):
    return estimator.estimate({"vector": np.array([feature])}, CELL, state)


def test_a_pool_starts_even_and_then_weighs_by_the_inverse_of_each_rmse():
    pool = model("onnx-pool", [1, -3], rule="every", horizon=5)
    assert answer(pool, 90, {}).soh_percent == pytest.approx(89)
    state = taught(pool, (95, 95))
    assert state["weights"] == pytest.approx([0.75, 0.25])
    assert answer(pool, 90, state).soh_percent == pytest.approx(90)
    assert taught(pool, (95, 95), (90, 88))["weights"] == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(("rule", "weights"), [("first", [0.75, 0.25]), ("every", [0.25, 0.75])])
def test_the_rules_keep_the_first_or_the_latest_calibrations(rule, weights):
    pool = model("onnx-pool", [1, -3], rule=rule, horizon=2)
    assert taught(pool, (95, 95), (93, 93), (90, 88), (85, 83))["weights"] == pytest.approx(weights)


def test_a_model_that_is_exactly_right_takes_all_the_weight():
    assert taught(model("onnx-pool", [0, 2], rule="every", horizon=5), (90, 90))["weights"] == pytest.approx(
        [1, 0], abs=1e-5
    )


def test_an_error_that_the_whole_pool_shares_widens_the_interval():
    pool = model("onnx-pool", [7, 8], rule="every", horizon=5)
    low, high = answer(pool, 88, taught(pool, (90, 90))).interval_percent
    assert low < 88 < high


@pytest.mark.parametrize("runtime", ["onnx-pool", "onnx-anchored"])
def test_a_charge_outside_the_domain_teaches_nothing(runtime):
    assert taught(model(runtime, [0], rule="every", horizon=5, memory_points=8), (20, 90)) == {}


def test_an_anchor_counts_by_its_precision_and_fades_as_the_battery_ages():
    anchored = model("onnx-anchored", [1], memory_points=8)
    untaught, state = answer(anchored, 95, {}), taught(anchored, (95, 95))
    near, far = answer(anchored, 95, state), answer(anchored, 72, state)
    assert untaught.soh_percent == pytest.approx(96)
    assert 95 < near.soh_percent < 95.5 < answer(anchored, 95, taught(anchored, (95, 95), sd=3.0)).soh_percent
    assert far.soh_percent == pytest.approx(73, abs=0.1)
    assert near.sd_points < far.sd_points < untaught.sd_points


def test_calibrations_that_contradict_the_card_are_believed():
    anchored = model("onnx-anchored", [12], memory_points=8)
    state = taught(anchored, (90, 90), sd=0.8)
    assert answer(anchored, 90, state).soh_percent == pytest.approx(90, abs=0.3)
    low, high = answer(anchored, 84, state).interval_percent
    assert low < 84 < high


def test_the_state_stays_small():
    assert len(taught(model("onnx-anchored", [1], memory_points=8), *[(90, 90)] * 100)["anchors"]) == 30
