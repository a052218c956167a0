"""The methods of Li and She on simulated cells, and on a simulated pack of such cells."""

import json
from dataclasses import replace

import numpy as np
import pytest

from soh_gateway import InputError, Plugins, Training
from soh_gateway.api.samples import join
from soh_gateway.api.times import DAY_S
from soh_gateway.simulation.pack import Pack
from soh_models.data.datasets import subset
from soh_models.papers.blended import Migrated
from soh_models.papers.incremental_capacity import Polynomial
from soh_models.papers.windows import well_covered
from soh_models.training.design import Design
from support.cli import payloads, replay, run
from support.packs import START_S, write_table

METHODS = (
    "random-forest", "gaussian-process", "ic-peak-line", "ic-peak", "ic-area", "ic-multipoint",
    "sbc-base", "sbc-rbfnn", "lrelu-rbfnn", "sbc-ann", "blended", "ic-anchored",
)  # fmt: skip
PACK_OPTIONS = ("--nominal-ah", 100, "--cells-in-series", 96, "--chemistry", "nmc")
PLUGINS = Plugins()


def pack_table(path, soh_by_day):
    """Charges of a pack of 96 simulated cells of 100 Ah."""
    charges = {
        day: Pack(100, 96).charge(soh, (0.02, 0.9), 15, np.random.default_rng(day)) for day, soh in soh_by_day.items()
    }
    return write_table(
        path, join(replace(rows, time_s=rows.time_s + START_S + day * DAY_S) for day, rows in charges.items())
    )


def estimates(messages, method):
    return [e for session in payloads(messages, "session") for e in session["estimates"] if e["estimator"] == method]


def test_every_method_serves_a_pack(train, tmp_path):
    for method in METHODS:
        train(method).write(tmp_path / method)
    models = [word for method in METHODS for word in ("--model", tmp_path / method)]
    messages = replay(pack_table(tmp_path / "pack.csv", {0: 96, 30: 88, 60: 79}), *PACK_OPTIONS, *models)
    for method in METHODS:
        found = estimates(messages, method)
        assert [e["soh_percent"] for e in found] == pytest.approx([96, 88, 79], abs=3), method
        assert all(np.ptp(e["interval_percent"]) < 10 for e in found), method


@pytest.mark.parametrize("batteries", [1, 2])
@pytest.mark.parametrize("method", METHODS)
def test_few_training_batteries_still_answer_and_the_interval_holds(train, cells, method, batteries):
    bundle = train(method, batteries)
    assert ("blocks of time" in bundle.card["error"]["validation"]) == (batteries == 1)
    model, others = PLUGINS.load_model(bundle), subset(cells, ["cell5", "cell6"]).examples
    answers = [(PLUGINS.estimate(model, e.charge, cells.battery_type, {}), e.soh_percent) for e in others]
    held = [a.interval_percent[0] <= soh <= a.interval_percent[1] for a, soh in answers if hasattr(a, "soh_percent")]
    assert len(held) >= 0.95 * len(others)
    assert np.mean(held) >= 0.85


@pytest.mark.parametrize("method", ["random-forest", "ic-peak"])
def test_the_window_is_chosen_near_the_main_peak(train, method):
    window = train(method, 2, low_v=None).card["feature"]["parameters"]
    assert window["high_v"] - window["low_v"] == pytest.approx(0.2)
    assert 3.4 < window["low_v"] < 3.75


@pytest.mark.parametrize(("batteries", "lowest_v"), [(1, 3.64), (4, 3.6)])
def test_few_batteries_leave_room_for_charges_that_start_higher(batteries, lowest_v):
    def rows_from(low_v):
        ones = np.ones(100 if low_v > 3.59 else 80)
        return Design("any", {"low_v": low_v}, ones, ones, np.arange(len(ones)) % batteries, ones, ones)

    assert well_covered(rows_from, [3.56, 3.58, 3.6, 3.62, 3.64, 3.66])[0].parameters["low_v"] == lowest_v


def test_the_forest_reports_its_out_of_bag_error_and_importances(train):
    card = train("random-forest").card
    assert 0.2 < card["error"]["out_of_bag_rmse_points"] < 1
    assert card["importances"]["voltage_v"] == pytest.approx(np.linspace(3.63, 3.82, 20))
    assert sum(card["importances"]["share"]) == pytest.approx(1, abs=1e-3)


def test_the_interval_counts_another_voltage_sensor(train):
    error = train("gaussian-process").card["error"]
    assert 0.05 < error["voltage_sensor_sd_points"] < error["bias_sd_points"] < error["sd_points"]


def test_the_correction_for_resistance_can_be_demanded(train):
    assert train("ic-peak", corrected="yes").card["feature"]["parameters"]["corrected"] is True
    assert train("ic-peak", corrected="no").card["feature"]["parameters"]["corrected"] is False


def test_the_base_model_rests_on_one_battery_alone(cells):
    def estimate(spoilt, **settings):
        examples = [replace(e, soh_percent=e.soh_percent + 5 * (e.battery == spoilt)) for e in cells.examples[:120]]
        training = Training(
            replace(cells, examples=examples), PLUGINS, {"low_v": "3.62", "corrected": "no", **settings}, 0, print
        )
        model = PLUGINS.load_model(PLUGINS.get("trainer", "sbc-base").train(training))
        return PLUGINS.estimate(model, cells.examples[-20].charge, cells.battery_type, {}).soh_percent

    plain = estimate(None)
    assert (estimate("cell1"), estimate("cell2")) == pytest.approx((plain + 5, plain))
    reordered = Training(subset(cells, ["cell2", "cell1"]), PLUGINS, {"low_v": "3.62"}, 0, print)
    by_order, by_name = (
        PLUGINS.get("trainer", "sbc-base").train(replace(reordered, settings=reordered.settings | more)).files
        for more in ({}, {"base": "cell2"})
    )
    assert by_order == by_name
    assert estimate("cell2", base="cell2") == pytest.approx(plain + 5, abs=1)


@pytest.mark.parametrize(
    ("method", "settings", "words"),
    [
        ("sbc-rbfnn", {"base": "cell6"}, "base must be one of cell1, cell2, cell3"),
        ("ic-area", {"area_v": 0.3}, "area_v must not be greater than width_v"),
        ("ic-peak", {"low_v": 4.3}, "120 were left out: window_not_covered"),
        ("random-forest", {"low_v": None, "width_v": 1.9}, "120 were left out: window_not_covered"),
    ],
)
def test_impossible_settings_are_explained(train, method, settings, words):
    with pytest.raises(InputError, match=words):
        train(method, **settings)


def test_a_polynomial_goes_straight_on_beyond_its_data():
    x = np.linspace(-1, 1, 9)[:, None]
    assert Polynomial.fit(x, x[:, 0] ** 3, 0, 3).at(np.array([-2, 0.5, 3])) == pytest.approx([-4, 0.125, 7])


@pytest.mark.parametrize(("first", "last"), [("base", "rbf"), ("leaky-relu", "rbf"), ("base", "tanh")])
def test_backpropagation_gives_the_true_gradient_and_descends(first, last):
    x = np.linspace(-2, 2, 30)[:, None]
    labels = np.sin(2 * x[:, 0])
    model = Migrated(Polynomial.fit(x, np.tanh(x[:, 0]), 0, 3), first, last, {}).started(x, labels, 3, 1.0, 0)
    loss, gradients = model.loss_and_gradients(x, labels)
    for name, weights in model.weights.items():
        step = np.random.default_rng(0).normal(0, 1e-7, weights.shape)
        up, down = (replace(model, weights=model.weights | {name: weights + s}) for s in (step, -step))
        change = up.loss_and_gradients(x, labels)[0] - down.loss_and_gradients(x, labels)[0]
        assert change / 2 == pytest.approx(np.sum(gradients[name] * step), rel=1e-3, abs=1e-14), name
    assert model.descended(x, labels, 300).loss_and_gradients(x, labels)[0] < 0.7 * loss


@pytest.mark.parametrize(("method", "settings"), [("blended", {}), ("blended", {"rule": "first"}), ("ic-anchored", {})])
def test_what_a_calibration_teaches_survives_a_restart(train, tmp_path, method, settings):
    train(method, **settings).write(tmp_path / "model")
    early, late = pack_table(tmp_path / "early.csv", {0: 90, 1: 90}), pack_table(tmp_path / "late.csv", {40: 90})
    (tmp_path / "measured.csv").write_text("time,capacity_ah\n2025-01-01T02:30:00Z,89\n")
    options, calibrations = (
        (*PACK_OPTIONS, "--model", tmp_path / "model"),
        ("--calibrations", tmp_path / "measured.csv"),
    )
    untaught = estimates(replay(late, *options), method)[-1]
    unbroken = estimates(replay(early, late, *options, *calibrations), method)[-1]
    replay(early, *options, *calibrations, "--state-dir", tmp_path / "state")
    restarted = estimates(replay(late, *options, "--state-dir", tmp_path / "state"), method)[-1]
    assert restarted == unbroken
    assert restarted["soh_percent"] < untaught["soh_percent"]


def test_the_forest_on_a_real_cell_left_out(real_data):
    options = ("--set", "trees=30", "--set", "low_v=3.78", "--train", "Cell1,Cell8", "--test", "Cell3", "--json")
    result = json.loads(run("evaluate", real_data / "cells" / "oxford", "--method", "random-forest", *options).stdout)
    assert result["answered"] >= 0.95
    assert result["rmse_points"] < 0.82
