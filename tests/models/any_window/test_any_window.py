"""The recommended model on a simulated pack that it has not seen."""

from dataclasses import replace

import numpy as np
import pytest

from soh_gateway import Battery, Bundle, Declined, Estimate, InputError, Plugins, Samples, Training, find_charges
from soh_gateway.simulation.pack import Pack
from soh_models.data.datasets import read_dataset

PLUGINS = Plugins()
CELLS, NOMINAL_AH = 96, 100.0
BATTERY = Battery("pack", NOMINAL_AH, CELLS, "nmc")


def charge(soh, window=(0.2, 0.9), change=lambda rows: rows, seed=0):
    rows = Pack(NOMINAL_AH, CELLS).charge(soh, window, 10, np.random.default_rng(seed))
    (found,) = find_charges(change(rows), BATTERY)
    return found


def shifted(rows, volts):
    return rows.with_columns(voltage_v=rows["voltage_v"] + CELLS * volts)


def lagging(rows):
    return shifted(rows, 0.005 - 0.02 * np.exp(-(rows.time_s - 60).clip(0) / 150))


def stepped(rows):
    """Two steps down. The simulated cell has 0.11 V per C at SOH 85."""
    share = np.array([1, 0.75, 0.55])[np.arange(len(rows)) * 3 // len(rows)]
    slower = Samples(np.cumsum(10 / share), rows.columns).with_columns(current_a=rows["current_a"] * share)
    return shifted(slower, 0.11 * (share - 1) * rows["current_a"] / NOMINAL_AH)


def other_type(rows):
    return shifted(rows, 0.02 * np.sin(rows["soc_pct"] / 6))


def holed(seconds):
    return lambda rows: rows.take((rows.time_s < 600) | (rows.time_s > 600 + seconds))


def counted(change):
    """With a BMS that counts ampere-hours, which bridges the gaps."""
    return lambda rows: change(rows.with_columns(bms_in_ah=np.cumsum(rows["current_a"]) / 360))


def without_voltage(is_missing):
    return lambda rows: rows.with_columns(voltage_v=np.where(is_missing(rows.time_s), np.nan, rows["voltage_v"]))


def warmed(kelvin):
    return lambda rows: rows.with_columns(temp_max_c=rows["temp_max_c"] + kelvin)


def answers(bundle, *charges, battery=BATTERY):
    estimator, state = PLUGINS.load_model(bundle), {}
    return [PLUGINS.estimate(estimator, each, battery, state) for each in charges]


@pytest.fixture(scope="module")
def bundle(model):
    return Bundle.read(model)


def test_it_is_the_default_and_names_its_data(bundle):
    assert (bundle.card["method"], bundle.card["data"]["licence"]) == ("any-window", "Apache-2.0")


@pytest.mark.parametrize("soh", [76, 88, 100])
@pytest.mark.parametrize("window", [(0.05, 0.5), (0.3, 0.8), (0.55, 1.0)])
def test_any_window_is_answered_within_its_interval(bundle, soh, window):
    (answer,) = answers(bundle, charge(soh, window))
    assert abs(answer.soh_percent - soh) < min(2, 2 * answer.sd_points)
    assert 0 < answer.bias_sd_points < answer.sd_points < 3


def test_a_shallow_charge_tells_less(bundle):
    deep, shallow = answers(bundle, charge(85), charge(85, (0.5, 0.56)))
    assert shallow.sd_points > 2 * deep.sd_points


@pytest.mark.parametrize("change", [
    lagging, stepped, holed(400), counted(holed(400)), counted(lambda rows: rows.take(slice(None, None, 3))),
    without_voltage(lambda time_s: time_s % 60 >= 10),
])  # fmt: skip
def test_what_a_real_pack_adds_does_not_mislead_it(bundle, change):
    (answer,) = answers(bundle, charge(85, change=change))
    assert abs(answer.soh_percent - 85) < min(1.5, 2 * answer.sd_points)


def test_it_learns_a_packs_lag(bundle):
    brief = charge(85, (0.45, 0.6), lagging)
    deep = [charge(85, change=lagging, seed=seed) for seed in range(8)]
    assert answers(bundle, *deep, brief)[-1].sd_points < answers(bundle, deep[0], brief)[-1].sd_points


def test_a_pack_that_has_shown_no_lag_is_read_more_surely(bundle):
    def brief_after_deep(change):
        deep = [charge(85, change=change, seed=seed) for seed in range(8)]
        return answers(bundle, *deep, charge(85, (0.45, 0.6), change))[-1]

    prompt, late = brief_after_deep(lambda rows: rows), brief_after_deep(lagging)
    assert prompt.sd_points < late.sd_points
    assert all(abs(answer.soh_percent - 85) < 2 * answer.sd_points for answer in (prompt, late))


def test_another_cell_type_is_declined_even_on_a_shallow_charge(bundle):
    found = answers(bundle, charge(85, change=other_type), charge(85, (0.5, 0.55), other_type))
    assert [answer.code for answer in found] == ["other_cell_type"] * 2


def slower(rows):
    rows = Samples(rows.time_s / 0.65, rows.columns).with_columns(current_a=0.65 * rows["current_a"])
    return shifted(rows, 0.11 * (0.65 - 1) / 0.65 * rows["current_a"] / NOMINAL_AH)


def test_at_another_current_shallow_charges_must_add_up_before_the_first_answer(bundle):
    assert isinstance(answers(bundle, charge(85, (0.35, 0.7)))[0], Estimate)
    *early, _, last = answers(bundle, *[charge(85, (0.35, 0.7), slower)] * 8)
    assert [answer.code for answer in early] == ["cell_type_unconfirmed"] * 6
    assert abs(last.soh_percent - 85) < 2 * last.sd_points


def test_a_vague_model_keeps_to_the_current_that_it_knows(bundle):
    vague = replace(bundle, card=bundle.card | {"error": bundle.card["error"] | {"floor_points": 3}})
    assert isinstance(answers(bundle, charge(85, change=slower))[0], Estimate)
    assert answers(vague, charge(85, change=slower))[0].code == "other_cell_type"


def test_one_odd_charge_is_declined_alone(bundle):
    *_, odd, after = answers(bundle, *[charge(85)] * 4, charge(85, change=other_type), charge(85))
    assert (odd.code, type(after)) == ("outside_domain", Estimate)


@pytest.mark.parametrize(
    ("given", "battery", "code"),
    [
        (charge(85, (0.5, 0.6)), BATTERY, "cell_type_unconfirmed"),
        (charge(85, (0.5, 0.521)), BATTERY, "too_shallow"),
        (charge(85, (0.3, 0.6), holed(800)), BATTERY, "gap_in_window"),
        (charge(85, (0.3, 0.6), counted(holed(800))), BATTERY, "gap_in_window"),
        (charge(85, change=without_voltage(lambda time_s: abs(time_s - 1500) < 900)), BATTERY, "gap_in_window"),
        (charge(85, change=warmed(-30)), BATTERY, "outside_domain"),
        (charge(85), replace(BATTERY, chemistry="lfp"), "wrong_chemistry"),
        (charge(85), replace(BATTERY, chemistry=None), "chemistry_unknown"),
        (charge(85), replace(BATTERY, cells_in_series=None), "cells_in_series_unknown"),
        (charge(85), replace(BATTERY, cells_in_series=88), "other_cell_type"),
    ],
)
def test_it_declines(bundle, given, battery, code):
    (answer,) = answers(bundle, given, battery=battery)
    assert (type(answer), answer.code) == (Declined, code)


def train(examples, **settings):
    return PLUGINS.get("trainer", "any-window").train(Training(examples, PLUGINS, settings, 0, lambda text: None))


def test_one_battery_with_partial_charges_is_enough_and_repeatable(simulated_cells):
    cells = read_dataset(simulated_cells, ["cell1"])
    rng, parts = np.random.default_rng(0), []
    for example in cells.examples:
        first, last = example.charge.first, example.charge.last
        low, high = (round(first + share * (last - first)) for share in rng.uniform([0, 0.6], [0.3, 1]))
        rows = example.charge.samples.take(slice(low, high))
        parts.append(replace(example, charge=find_charges(rows, cells.battery_type)[0]))
    trained = train(replace(cells, examples=tuple(parts)))
    (answer,) = answers(trained, charge(85, (0.25, 0.75)))
    assert abs(answer.soh_percent - 85) < 2 <= answer.bias_sd_points
    assert trained == train(replace(cells, examples=tuple(parts)))


def test_a_strict_model_wants_more_of_the_curve_first(simulated_cells, bundle):
    strict = train(read_dataset(simulated_cells, ["cell1", "cell2"]), match="strict")
    given = charge(85, (0.4, 0.65))
    assert isinstance(answers(bundle, given)[0], Estimate)
    assert answers(strict, given)[0].code == "cell_type_unconfirmed"


def test_too_few_charges_are_refused(simulated_cells):
    cells = read_dataset(simulated_cells, ["cell1"])
    with pytest.raises(InputError, match="5 charges are usable, and 10 are needed"):
        train(replace(cells, examples=cells.examples[:5]))


@pytest.fixture(scope="module", params=["any-window", "summary-svr"])
def of_healthy_cells(request, simulated_cells):
    """A model that has seen no SOH under 90 %."""
    cells = read_dataset(simulated_cells, ["cell1", "cell2", "cell3"])
    healthy = replace(cells, examples=tuple(example for example in cells.examples if example.soh_percent > 90))
    return PLUGINS.get("trainer", request.param).train(Training(healthy, PLUGINS, {}, 0, lambda text: None))


@pytest.mark.parametrize("soh", [86, 82, 76])
def test_a_pack_weaker_than_any_in_training_is_declined_or_within_the_interval(of_healthy_cells, soh):
    found = answers(of_healthy_cells, charge(97), *(charge(soh, (0.3, 0.8), seed=seed) for seed in range(10)))
    assert all(one.interval_percent[0] < soh for one in found[1:] if isinstance(one, Estimate))
    assert isinstance(found[-1], Declined)


@pytest.mark.parametrize(("soh", "least_sd", "most_sd"), [(74, 2.5, 4), (82, 0, 2), (90, 4, 6)])
def test_the_interval_widens_at_both_ends_of_the_cards_range(bundle, soh, least_sd, most_sd):
    narrower = replace(bundle, card=bundle.card | {"data": bundle.card["data"] | {"soh_percent": [75, 89]}})
    (answer,) = answers(narrower, charge(soh))
    assert least_sd < answer.bias_sd_points < answer.sd_points < most_sd
