import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from soh_gateway.api.samples import join
from soh_gateway.api.values import SessionRules
from soh_gateway.sessions.meter import Meter
from support.packs import blocks, drive_cycle, traffic


def measure(*parts):
    meter = Meter(100, SessionRules())
    return join([*map(meter.feed, parts), meter.flush(math.inf)]), meter


def test_pulses_between_the_kept_rows_are_counted():
    def pulses(count):  # 100 A for half a second in every five, never at a row that is kept
        return np.where((np.arange(count) % 500 >= 200) & (np.arange(count) % 500 < 250), 120.0, 20.0)

    samples = drive_cycle((600, pulses), step_s=0.01)
    rows, _ = measure(samples)
    assert len(rows) < len(samples) / 100
    assert rows["charge_ah"][-1] == pytest.approx(30 * 600 / 3600, rel=1e-4)


def test_rows_seen_before_add_nothing():
    samples = drive_cycle((3601, 36))
    rows, _ = measure(samples.take(slice(2000)), samples.take(slice(1000, None)), samples)
    assert rows["charge_ah"][-1] == pytest.approx(36)


def test_both_rows_of_every_soc_tick_are_kept():
    rows, _ = measure(drive_cycle((1800, 50), step_s=0.5))
    ticks = np.flatnonzero(np.diff(rows["soc_pct"]))
    assert len(ticks) == 27
    assert np.all(np.diff(rows.time_s)[ticks] == 0.5)


def test_a_long_silence_is_not_interpolated():
    rows, meter = measure(drive_cycle((361, 10), (5000, None), (361, 10)))
    assert rows["charge_ah"][-1] == pytest.approx(2)
    assert meter.totals.unobserved_s == 5001


def test_totals_keep_charge_and_discharge_apart():
    _, meter = measure(drive_cycle((3600, 30), (3600, -20)))
    assert (meter.totals.in_ah, meter.totals.out_ah) == pytest.approx((30, 20), rel=1e-3)
    assert sum(meter.totals.by_soc_s.values()) == meter.totals.observed_s == 7199


@given(st.lists(st.floats(0, 1), max_size=12), st.integers(0, 99))
def test_the_rows_do_not_depend_on_where_blocks_end(cuts, seed):
    samples = drive_cycle((200, traffic(seed)), (40, None), (300, 60), (50, 0), step_s=0.25)
    whole, cut = measure(samples)[0], measure(*blocks(samples, cuts))[0]
    np.testing.assert_array_equal(cut.time_s, whole.time_s)
    for name in whole.columns:
        np.testing.assert_allclose(cut[name], whole[name], atol=1e-9)


def test_observed_time_leaves_out_silences_and_goes_on_from_a_state_without_it():
    samples = drive_cycle((301, 10), (500, None), (301, 10))
    assert measure(samples)[0]["observed_s"][-1] == 600
    _, meter = measure(samples.take(slice(301)))
    del meter.state.last_row["observed_s"]
    assert join([meter.feed(samples), meter.flush(math.inf)])["observed_s"][-1] == 300
