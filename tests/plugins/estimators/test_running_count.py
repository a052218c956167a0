"""On a simulated solar bank."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from soh_gateway import Battery, Estimate, Plugins, Samples, find_charges
from soh_gateway.api.times import DAY_S
from soh_gateway.sessions.modules import Bank, Level
from support.cli import payloads, replay
from support.packs import START_S, write_table
from support.solar import SolarBank

PLUGINS = Plugins()
COUNT = PLUGINS.get("estimator", "running-count")
BATTERY = Battery("bank", 200.0, 16, "lfp")
BANK = SolarBank(bms_soh_percent=100)


@cache
def month():
    """Has a dull spell, after which the bank takes days to fill."""
    return BANK.run(30, np.random.default_rng(0))


def answers(charges, battery=BATTERY):
    state = {}
    return [(charge.end_s, PLUGINS.estimate(COUNT, charge, battery, state)) for charge in charges]


def estimates(samples):
    return [(time_s, one) for time_s, one in answers(find_charges(samples, BATTERY)) if isinstance(one, Estimate)]


def test_a_year_is_measured_within_two_points_although_the_bms_counts_against_nominal():
    found = estimates(BANK.run(365, np.random.default_rng(1)))
    assert len(found) >= 5
    for time_s, one in found:
        assert abs(one.soh_percent - BANK.soh_after(time_s)) < min(2, 1.6 * one.sd_points)


@pytest.mark.parametrize("more_a", [-1.0, 0.5])
def test_the_sensors_offset_is_measured_and_taken_out(more_a):
    (_, plain), (_, shifted) = (
        estimates(month().with_columns(current_a=month()["current_a"] + shift_a))[0] for shift_a in (0, more_a)
    )
    assert shifted.soh_percent == pytest.approx(plain.soh_percent, abs=1)


def test_hours_that_nobody_counted_are_not_guessed():
    hour = month().time_s % DAY_S / 3600
    charges = find_charges(month().take((hour < 1) | (hour > 3)), BATTERY)
    assert {one.code for _, one in answers(charges)} == {"not_full", "not_emptied", "count_in_doubt"}


def test_counts_from_before_and_after_a_module_came_or_went_are_not_compared():
    charges = find_charges(month(), BATTERY)
    (full_s, _), *_ = estimates(month())
    start_s = next(charge.samples.time_s[0] for charge in charges if charge.end_s == full_s)
    sizes = {0: 4, start_s - 2: 3, start_s - 1: 4}
    bank = Bank([Level(time_s, size, "modules", 50, 200) for time_s, size in sizes.items()], (), 200)
    assert dict(answers(map(bank.whole_charge, charges)))[full_s].code == "count_in_doubt"


def test_a_cold_pack_is_not_taken_for_an_empty_one():
    assert estimates(month()) != []
    assert estimates(month().with_columns(temp_min_c=month()["temp_min_c"] - 20)) == []


def test_it_declines_other_cells_and_charges_stored_without_the_count():
    charge = find_charges(month(), BATTERY)[0]
    columns = {name: values for name, values in charge.samples.columns.items() if name != "count_ah"}
    assert answers([replace(charge, samples=Samples(charge.samples.time_s, columns))])[0][1].code == "no_running_count"
    assert answers([charge], replace(BATTERY, chemistry="nmc"))[0][1].code == "ends_unknown"


def test_the_count_runs_on_over_a_restart(tmp_path):
    rows = Samples(month().time_s + START_S, month().columns)
    options = ("--nominal-ah", 200, "--cells-in-series", 16, "--chemistry", "lfp", "--state-dir", tmp_path / "state")
    for first, last in ((9, 26), (26, 27)):
        days = rows.take((month().time_s >= first * DAY_S) & (month().time_s < last * DAY_S))
        messages = replay(write_table(tmp_path / "bank.csv", days), *options)
    found = [one for s in payloads(messages, "session") for one in s["estimates"] if one["estimator"] == COUNT.name]
    assert [one["soh_percent"] for one in found] == pytest.approx([92], abs=1)
