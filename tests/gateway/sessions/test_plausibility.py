from dataclasses import replace

import numpy as np
import pytest

from soh_gateway import Battery
from soh_gateway.api.samples import NO_SAMPLES
from soh_gateway.api.values import SessionRules
from soh_gateway.sessions.monitor import MonitorState, SourceMonitor
from soh_gateway.sessions.plausibility import verdicts
from support.packs import drive_cycle, traffic
from support.solar import SolarBank

PACK = Battery("battery", 100, 96, "nmc")


def findings(samples, battery):
    return [finding for finding in verdicts(samples, battery).values() if finding]


def day():
    rows = drive_cycle((600, traffic()), (60, 0), (3600, 50), (60, 0), soc=30)
    return rows.with_columns(voltage_v=rows["voltage_v"] + 0.1 * rows["current_a"])


def scaled(rows, **factors):
    return rows.with_columns(**{name: rows[name] * factor for name, factor in factors.items()})


def settings(rows, battery=PACK):
    return [finding.setting for finding in findings(rows, battery)]


@pytest.mark.parametrize(
    ("factors", "described", "setting"),
    [
        ({"current_a": -1}, {}, "flip_current"),
        ({"current_a": -1, "soc_pct": np.nan}, {}, "flip_current"),
        ({"voltage_v": np.nan}, {}, "voltage_v"),
        ({"voltage_v": 0.1}, {}, "voltage_v"),
        ({"voltage_v": 10}, {}, "voltage_v"),
        ({"current_a": 10}, {}, "current_a"),
        ({"current_a": 10, "soc_pct": np.nan}, {}, "current_a"),
        ({"current_a": 0.001}, {}, "current_a"),
        ({"soc_pct": 0.01}, {}, "soc_pct"),
        ({}, {"nominal_ah": 36}, "nominal_ah"),
        ({}, {"nominal_ah": 200}, "nominal_ah"),
        ({}, {"cells_in_series": 192}, "cells_in_series"),
        ({}, {"cells_in_series": 72}, "cells_in_series"),
    ],
)
def test_each_mistake_gives_one_finding_that_names_its_setting(factors, described, setting):
    (finding,) = findings(scaled(day(), **factors), replace(PACK, **described))
    assert finding.setting == setting
    assert setting in finding.message


def test_the_sign_needs_no_voltage():
    assert settings(scaled(day(), current_a=-1, voltage_v=np.nan)) == ["flip_current", "voltage_v"]


def constant(rows, **values):
    return rows.with_columns(**{name: np.full(len(rows), float(value)) for name, value in values.items()})


def test_a_voltage_that_stands_still_is_named_in_place_of_the_cell_count():
    (finding,) = findings(constant(day(), voltage_v=655.35), PACK)
    assert (finding.setting, "stays at 655.35 V" in finding.message) == ("voltage_v", True)


@pytest.mark.parametrize(
    ("volts", "beside", "advice"),
    [
        (5.22, {"bms_limit_v": 56}, "by 10 "),
        (522, {"bms_limit_v": 56}, "by 0.1 "),
        (5.22, {"cell_max_v": 3.3}, "by 10 "),
    ],
)
def test_a_voltage_that_is_off_tenfold_is_told_by_the_bms_other_values(volts, beside, advice):
    rows, bank = drive_cycle((3, 0)), Battery("bank", 100)
    (finding,) = findings(constant(rows, voltage_v=volts, **beside), bank)
    assert finding.setting == "voltage_v" and advice in finding.message and "52.2 V" in finding.message
    assert settings(constant(rows, voltage_v=52.2, **beside), bank) == []


@pytest.mark.parametrize("column", ["bms_capacity_ah", "bms_remaining_ah", "bms_rated_ah"])
def test_a_rating_in_kwh_is_told_by_what_the_bms_says(column):
    rows = constant(drive_cycle((3, 0)), voltage_v=360, **{column: 108})
    (finding,) = findings(rows, Battery("van", 40))
    assert finding.setting == "nominal_ah" and "40 kWh at 360 V is about 111 Ah" in finding.message
    assert "seems to be in kWh" not in findings(rows, Battery("van", 90))[0].message
    assert settings(rows, Battery("van", 115)) == []


def test_a_banks_rating_in_kwh_is_not_blamed_on_the_current():
    (finding,) = findings(scaled(day(), voltage_v=50 / 375), Battery("bank", 5))
    assert finding.setting == "nominal_ah" and "5 kWh at 50 V" in finding.message


@pytest.mark.parametrize("decimals", [0, 1])
@pytest.mark.parametrize("amperes", [6, 7.5, 9, 10, 13, 20, 40])
def test_sparse_rows_show_the_true_capacity(amperes, decimals):
    rows = drive_cycle((900, 0), (3600 * 50 / amperes, amperes), (900, 0), step_s=300)
    rows = rows.with_columns(soc_pct=(10 + np.cumsum(rows["current_a"]) / 12 / 0.83).round(decimals))
    assert settings(rows) == []


def test_a_right_set_up_gives_none_in_any_stretch():
    rows = day()
    assert settings(NO_SAMPLES) == []
    for length in (1, 2, 10, 300, 5000):
        assert not any(settings(rows.take(slice(at, at + length))) for at in range(0, len(rows), 431))
    assert settings(SolarBank().run(20, np.random.default_rng(0)), Battery("bank", 200, 16, "lfp")) == []


def test_a_soc_that_is_corrected_at_rest_proves_nothing():
    rows = drive_cycle((3000, -0.5))
    assert settings(rows.with_columns(soc_pct=np.linspace(40, 52, len(rows)).round())) == []


def test_a_current_that_settles_while_the_voltage_climbs_proves_nothing():
    rows = drive_cycle((200, lambda count: np.linspace(300, 100, count)), step_s=10)
    assert settings(rows.with_columns(voltage_v=np.linspace(320, 360, 20), soc_pct=np.full(20, np.nan))) == []


def test_milliamperes_show_within_seconds_but_a_simulation_that_is_sped_up_is_no_mistake():
    rows = drive_cycle((10, 15_000))
    assert settings(rows) == []
    assert settings(rows.with_columns(soc_pct=np.full(10, 40.0))) == ["current_a"]


def test_an_empty_packs_soc_is_no_fraction():
    rows = drive_cycle((60, 0))
    assert settings(rows.with_columns(soc_pct=np.full(60, 0.5), voltage_v=np.full(60, 96 * 3.3))) == []


def test_seconds_are_enough_where_the_bms_gives_its_rating_and_its_cells():
    ones = np.ones(3)
    rows = drive_cycle((3, 0)).with_columns(cell_min_v=3.6 * ones, cell_max_v=3.61 * ones, bms_rated_ah=104 * ones)
    assert settings(rows) == []
    count, rating = findings(rows, replace(PACK, nominal_ah=40, cells_in_series=91))
    assert "about 96" in count.message
    assert "104 Ah" in rating.message


def test_a_mistake_that_begins_late_is_found_at_rest_and_sooner_under_load():
    def longest_wait_s(amperes):
        rows, waits_s = drive_cycle((36_000, amperes), soc=60), []
        for first in range(20_000, 25_000, 500):
            doubled = rows.with_columns(voltage_v=rows["voltage_v"] * np.where(np.arange(len(rows)) < first, 1, 2))
            monitor = SourceMonitor(PACK, SessionRules(), None, [], MonitorState(), None)
            monitor.feed(doubled, [])
            ((time_s, alert),) = monitor.events.alerts
            assert alert["setting"] == "cells_in_series"
            waits_s.append(time_s - rows.time_s[first])
        return max(waits_s)

    assert longest_wait_s(-2) <= 2500 < longest_wait_s(0) <= 5500
