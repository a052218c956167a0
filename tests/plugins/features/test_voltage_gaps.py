import numpy as np
import pytest

from soh_gateway import Battery, Declined, Plugins
from soh_plugins.features.voltage_gaps import voltage_gap_ah
from support.packs import detect, drive_cycle

BATTERY = Battery("battery", 100.0, 96, "nmc")


def profile(rows):
    (charge,) = detect(rows)
    return Plugins().get("feature", "charge-profile").extract(charge, BATTERY, {"points": 16})


@pytest.mark.parametrize("amperes", [30, 150])
def test_a_row_a_minute_has_no_gaps(amperes):
    found = profile(drive_cycle((60 * 3600 / amperes, amperes), step_s=60))
    assert not isinstance(found, Declined)
    assert found["guessed"] == 0


def test_rows_that_are_missing_from_a_slow_source_are_a_gap():
    rows = drive_cycle((2400, 90), step_s=60)
    assert profile(rows.take(np.abs(np.arange(40) - 20) > 5)).code == "gap_in_window"


def test_a_steady_pace_does_not_excuse_steps_over_much_of_the_curve():
    assert profile(drive_cycle((3000, 90), step_s=300)).code == "gap_in_window"


def test_a_gap_in_which_the_voltage_can_have_done_little_hides_nothing():
    rows = drive_cycle((3600, 50), step_s=10).take(np.abs(np.arange(360) - 180) > 15)
    sloped, flat = (detect(one)[0].during for one in (rows, rows.with_columns(voltage_v=np.full(len(rows), 320.0))))
    assert voltage_gap_ah(sloped, BATTERY).sum() > 4
    assert voltage_gap_ah(flat, BATTERY).sum() == 0


def test_the_packs_curve_is_not_drawn_through_a_gap_over_most_of_a_charge():
    rows = drive_cycle((3600, 60), step_s=10)
    (charge,) = detect(
        rows.with_columns(voltage_v=np.where(np.abs(np.arange(360) - 190) > 90, rows["voltage_v"], np.nan))
    )
    assert Plugins().get("feature", "loaded-curve").extract(charge, BATTERY, {}).code == "gap_in_window"
