"""The shared way from a design to a bundle, and the domain and interval that the gateway draws from it."""

from dataclasses import replace

import numpy as np
import pytest

from soh_gateway import Battery, Dataset, InputError, Plugins, Training
from soh_models.export.networks import Layer, Network, ridge
from soh_models.training.design import Design
from soh_models.training.regression import grid, left_out_errors, train_regressor
from soh_models.training.settings import Choice, Setting, read_settings

CELL = Battery("cell", 2.0, 1, "nmc")
PLUGINS = Plugins()
TRAINING = Training(Dataset("made up", "", "", CELL, ()), PLUGINS, {}, 0, lambda text: None)


def vector(soh):
    """Seconds, a tiny share, volts that never change, and a zero."""
    return np.array([40.0 * soh, 1e-6 * soh, 4.2, 0.0])


def rows(batteries=4, c_rate=1.0, temperature_c=25.0):
    soh = np.tile(np.linspace(100, 80, 40), batteries)
    labels = soh + np.random.default_rng(0).normal(0, 0.3, len(soh))
    names, ones = np.repeat(list("abcd"[:batteries]), 40), np.ones(len(soh))
    return Design("any", {}, np.array([vector(s) for s in soh]), labels, names, c_rate * ones, temperature_c * ones)


def line(rows, settings):
    weights, bias = ridge(rows.vectors[rows.credible], rows.soh[rows.credible], settings["penalty"])
    return Network([Layer(weights[:, None], bias)])


def trained(design):
    return train_regressor("line", TRAINING, design, line, grid({}, penalty=(10.0, 1e-6, 1.0)))


def answer(bundle, values, battery=CELL, **conditions):
    features = {"vector": values} | {name: np.array([value]) for name, value in conditions.items()}
    return PLUGINS.load_model(bundle).estimate(features, battery, {})


def test_the_best_setting_is_chosen_and_units_do_not_matter():
    bundle = trained(rows())
    assert bundle.card["settings"] == {"penalty": 1e-6}
    assert bundle.card["error"]["rmse_points"] == pytest.approx(0.3, abs=0.05)
    assert answer(bundle, vector(90)).soh_percent == pytest.approx(90, abs=0.1)


def test_a_given_setting_is_not_searched():
    assert grid({"a": 1}, a=(2, 3), b=(4, 5)) == [{"a": 1, "b": 4}, {"a": 1, "b": 5}]


def test_a_fit_never_sees_the_battery_that_scores_it_even_in_its_scaling():
    seen = []

    def spy(rows, settings):
        seen.append(rows.names)
        assert rows.vectors.mean(axis=0) == pytest.approx(0, abs=1e-9)
        return line(rows, settings)

    design = rows(3)
    left_out_errors(replace(design, vectors=design.vectors + np.arange(120)[:, None]), spy, {"penalty": 1.0})
    assert seen == [["b", "c"], ["a", "c"], ["a", "b"]]


def test_one_battery_is_validated_on_blocks_of_time_and_gets_a_wide_interval():
    error = trained(rows(1)).card["error"]
    assert "blocks of time" in error["validation"]
    assert error["rmse_points"] < 0.4
    assert error["sd_points"] > 2


def test_wild_labels_do_not_widen_the_interval():
    design = rows()
    design.soh[[0, 17, 18, 95]] += [150, -60, 200, 30]
    error = trained(design).card["error"]
    assert error["wild_labels"] == 4
    assert error["sd_points"] < 0.5


def test_a_lasting_loss_is_no_wild_label():
    design = rows()
    design.soh[30:40] -= 15
    error = trained(design).card["error"]
    assert error["wild_labels"] == 0
    assert error["max_error_points"] > 14


def test_the_interval_widens_beyond_the_training_data_until_the_model_declines():
    bundle = trained(rows())
    assert answer(bundle, vector(85)).sd_points < 0.7
    assert answer(bundle, vector(77)).sd_points > 2
    assert answer(bundle, vector(60)).code == "outside_domain"


@pytest.mark.parametrize(
    ("values", "battery", "conditions", "code", "words"),
    [
        (vector(90), replace(CELL, chemistry=None), {}, "chemistry_unknown", "set chemistry"),
        (vector(90), replace(CELL, chemistry="lfp"), {}, "wrong_chemistry", "not lfp"),
        (vector(90), CELL, {"c_rate": 0.3}, "outside_domain", "c_rate was 0.3"),
        (vector(90), CELL, {"temperature_c": 5.0}, "outside_domain", "temperature_c was 5"),
        (vector(90) * [1, np.nan, 1, 1], CELL, {}, "outside_domain", "outside the range"),
        (vector(90) * [1, 1, 0.8, 1], CELL, {}, "outside_domain", "outside the range"),
        (np.r_[vector(100)[:1], vector(80)[1:]], CELL, {}, "outside_domain", "unlike any in training"),
    ],
)
def test_outside_its_domain_a_model_declines(values, battery, conditions, code, words):
    declined = answer(trained(rows()), values, battery, **conditions)
    assert declined.code == code
    assert words in declined.reason


def test_unknown_conditions_are_no_objection(tmp_path):
    bundle = trained(rows(c_rate=np.nan, temperature_c=np.nan))
    bundle.write(tmp_path)
    assert answer(bundle, vector(90), c_rate=3.0, temperature_c=-5.0).soh_percent == pytest.approx(90, abs=0.1)
    assert answer(trained(rows()), vector(90), c_rate=np.nan).soh_percent == pytest.approx(90, abs=0.1)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"node": "3"}, "It has: nodes, rule"),
        ({"nodes": "2.5"}, "whole number from 1 to 9"),
        ({"nodes": "10"}, "whole number from 1 to 9"),
        ({"rule": "last"}, "one of first, every"),
    ],
)
def test_a_bad_setting_is_explained(given, words):
    with pytest.raises(InputError, match=words):
        read_settings(given, {"nodes": Setting(3, 1, 9), "rule": Choice("first", ("first", "every"))})
