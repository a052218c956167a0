import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from soh_gateway import Samples
from soh_gateway.report.chart import number_axis, time_axis
from soh_gateway.report.plots import incremental_capacity, signal_charts


def curves(rows):
    return incremental_capacity(rows, rows["voltage_v"])


def charge(volts_of, amperes=lambda ah: 50.0 + 0 * ah):
    ah = np.linspace(0, 60, 900)
    columns = {"voltage_v": volts_of(ah), "current_a": amperes(ah), "charge_ah": ah, "gap": np.zeros(len(ah))}
    return Samples(ah / 50 * 3600, columns)


@pytest.mark.parametrize("step_v", [0.01, 0.5, 1.0])
def test_coarse_readings_make_no_peaks_of_their_own(step_v):
    ((_, _, height),) = curves(charge(lambda ah: np.round((350 + ah / 2) / step_v) * step_v))
    assert height == pytest.approx(2, rel=0.1)


def test_a_plateau_is_a_peak_at_its_voltage():
    ((_, volts, height),) = curves(charge(lambda ah: np.interp(ah, [0, 15, 45, 60], [350, 369, 371, 390])))
    assert volts[np.argmax(height)] == pytest.approx(370, abs=0.5)


def test_a_step_of_the_current_is_not_part_of_the_curve():
    stepped = charge(lambda ah: 350 + ah / 2 - 4 * (ah > 40), lambda ah: np.where(ah > 40, 25.0, 50.0))
    assert [curve.current_a for curve in curves(stepped)] == [50, 25]
    assert np.concatenate([curve.height for curve in curves(stepped)]) == pytest.approx(2, rel=0.1)


def test_a_held_or_missing_voltage_gives_no_curve():
    assert not curves(charge(lambda ah: 400 + 0 * ah))
    assert not curves(charge(lambda ah: np.nan * ah))


def test_no_line_is_drawn_across_a_gap():
    rows = charge(lambda ah: 350 + ah)
    rows["gap"][[301, 602]] = 1
    assert str(signal_charts(rows, 0)[0]).partition('class="main" d="')[2].count("M") == 3


@given(st.lists(st.floats(-1e4, 1e4), min_size=1), st.floats(0, 4e9), st.floats(0, 2e9))
def test_an_axis_holds_its_values_and_has_a_few_ticks(values, first_s, span_s):
    numbers, times = number_axis(values, 0.1), time_axis(first_s, first_s + span_s)
    for axis, held in ((numbers, values), (times, [first_s, first_s + span_s])):
        assert np.all(np.abs(axis.share(held) - 0.5) <= 0.5 + 1e-9)
        assert 2 <= len({text for _, text in axis.ticks}) == len(axis.ticks) <= 8


def test_an_axis_of_days_names_the_year():
    assert [text for _, text in time_axis(0, 4 * 86_400).ticks][:2] == ["01 Jan 1970", "02 Jan"]
