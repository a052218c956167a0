import numpy as np
import pytest

from soh_plugins.pack_curve.soc_map import SocMap


def mapped(*charges):
    """Each charge has the SOC at some ticks, and the charge at them."""
    soc_map = SocMap()
    for time_s, (soc, charge) in enumerate(charges, 1):
        soc_map.add(time_s, np.array(soc, float), np.array(charge, float))
    return soc_map


def test_percents_that_were_never_crossed_hold_the_usual_charge():
    assert mapped(([30.5, 60.5], [0, 27]), ([50.5, 90.5], [1, 37])).whole() == pytest.approx(90)


def test_a_reserve_counts_although_most_charges_begin_above_it():
    deep, shallow = ([0, 10, 100], [0, 16, 88]), ([40, 100], [0, 48])
    assert mapped(*[deep] * 3, *[shallow] * 50).whole() == pytest.approx(88, abs=1.5)


def test_an_soc_that_wakes_up_at_zero_does_not_empty_the_bottom():
    assert mapped(([0, 40, 90], [0, 0.1, 45.1])).whole() == pytest.approx(90)


def test_newer_charges_take_over():
    assert mapped(*[([0, 100], [0, 90])] * 100, *[([0, 100], [0, 80])] * 30).whole() == pytest.approx(80, abs=0.5)


def test_a_charge_that_comes_twice_or_shows_no_rise_adds_nothing():
    once, again = mapped(([20, 80], [0, 50])), mapped(([20, 80], [0, 50]), ([], []), ([20, 30], [5, 5]))
    again.add(1, np.array([20.0, 80]), np.array([0.0, 50]))
    assert again == once
