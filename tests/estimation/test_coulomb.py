from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from soh_gateway import Plugins
from support.packs import BATTERY, detect, drive_cycle

PLUGINS = Plugins()
HOUR = drive_cycle((60, 0), (3600, 50), (60, 0))


def estimate(samples, state=None, battery=BATTERY, **options):
    (charge,) = detect(samples, **options)
    return PLUGINS.estimate(PLUGINS.get("estimator", "coulomb"), charge, battery, {} if state is None else state)


def with_jump(points):
    return HOUR.with_columns(soc_pct=HOUR["soc_pct"] + points * (np.arange(len(HOUR)) > 2500))


@given(st.floats(60, 110), st.floats(5, 6))
def test_whole_percent_soc_and_stepped_current_cost_little(capacity_ah, soc):
    samples = drive_cycle((60, 0), (700, 90), (600, 45), (900, 12), (60, 0), capacity_ah=capacity_ah, soc=soc)
    assert estimate(samples).soh_percent == pytest.approx(capacity_ah, abs=0.15)


def test_charge_after_soc_shows_full_is_left_out():
    assert estimate(drive_cycle((60, 0), (3600, 50), soc=60)).soh_percent == pytest.approx(90, abs=0.05)


def test_a_shorter_span_or_a_gap_widens_the_interval():
    stepped = drive_cycle((60, 0), (1500, 90), (2000, 20))
    seconds = stepped.time_s - stepped.time_s[0]
    assert estimate(HOUR.take(slice(1700))).sd_points > estimate(HOUR).sd_points
    gapped = estimate(stepped.take((seconds < 1500) | (seconds > 1700)))
    assert gapped.sd_points > estimate(stepped).sd_points
    assert gapped.interval_percent[0] < 90 < gapped.interval_percent[1]


@pytest.mark.parametrize(
    ("samples", "options", "code"),
    [
        (HOUR.take(slice(900)), {}, "soc_span_too_small"),
        (with_jump(8), {}, "soc_jump"),
        (with_jump(-8), {}, "soc_jump"),
        (HOUR.with_columns(soc_pct=np.full(len(HOUR), np.nan)), {}, "no_soc"),
        (HOUR, {"soc_scale": "counted"}, "soc_not_evidence"),
        (HOUR, {"battery": replace(BATTERY, nominal_ah=40)}, "implausible"),
    ],
)
def test_it_declines(samples, options, code):
    assert estimate(samples, **options).code == code


def test_a_bms_that_mostly_jumps_is_distrusted_until_it_stops():
    state = {}
    for _ in range(3):
        estimate(with_jump(10), state)
    assert [estimate(HOUR, state).code for _ in range(2)] == ["soc_unreliable"] * 2
    assert estimate(HOUR, state).soh_percent == pytest.approx(90, abs=0.05)
