import pytest

from soh_gateway import Estimate
from soh_gateway.health.combination import combined_soh


def test_no_estimate_gives_no_figure_and_one_gives_its_own():
    assert combined_soh([]) is None
    assert combined_soh([Estimate(90, 2, 2, ("soc",))]) == pytest.approx(90)


def test_a_shared_bias_does_not_hide_which_estimate_is_the_steadier():
    steady, restless = Estimate(90, 401**0.5, 20, ("soc",)), Estimate(100, 409**0.5, 20, ("voltage", "soc"))
    assert combined_soh([steady, restless]) == pytest.approx(91)


def test_many_estimates_from_the_soc_do_not_outvote_one_from_the_voltage():
    by_soc, by_voltage = Estimate(100, 3.1, 3, ("soc",)), Estimate(90, 3, 1, ("voltage",))
    assert combined_soh([by_soc] * 9 + [by_voltage]) == pytest.approx(95, abs=0.05)
