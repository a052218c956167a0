import numpy as np
import pytest

from soh_gateway import Calibration, Estimate, Evidence, Plugins
from soh_gateway.api.times import DAY_S
from soh_gateway.health.guided_test import ReferenceCharge
from support.packs import BATTERY


def charge(day, soh):
    return Evidence(day * DAY_S, {"coulomb": Estimate(soh, np.hypot(1.5, 2.7), 2.7, ("soc",))})


def capacity_test(day, capacity_ah):
    return Evidence(day * DAY_S, calibration=Calibration("c", day * DAY_S, capacity_ah))


def track(*history):
    tracker, state = Plugins().get("tracker", "kalman"), {}
    return [tracker.update(evidence, BATTERY, state) for evidence in history]


def holds(health, soh):
    return health.interval_percent[0] <= soh <= health.interval_percent[1]


STEADY = [charge(day, 90) for day in range(60)]


def test_without_evidence_there_is_no_figure():
    assert track(Evidence(0))[0].code == "none"
    assert track(*STEADY, Evidence(2000 * DAY_S))[-1].code == "none"


def test_many_charges_do_not_remove_a_bias():
    health = track(*STEADY)[-1]
    assert np.ptp(health.interval_percent) > 2 * 1.64 * 2.7
    assert health.basis_kind == "soc_only"


def test_estimators_of_one_kind_do_not_average_their_bias_away():
    alike = dict.fromkeys("abcd", Estimate(90, 2.5, 2, ("voltage",)))
    health = track(*(Evidence(day * DAY_S, alike) for day in range(30)))[-1]
    assert np.ptp(health.interval_percent) > 2 * 1.64 * 1.9


def test_an_estimator_that_learns_from_a_test_is_not_corrected_twice():
    healths = track(*STEADY, capacity_test(60, 86), *(charge(day, 86) for day in range(61, 90)))
    assert healths[-1].soh_percent == pytest.approx(86, abs=0.5)


def test_a_relative_estimate_does_not_count_the_test_a_second_time():
    echo = [Evidence(day * DAY_S, {"echo": Estimate(88, 1, 0.9, ("voltage",), relative=True)}) for day in range(1, 9)]
    tested, *_, echoed = track(capacity_test(0, 88), *echo)
    assert np.ptp(echoed.interval_percent) >= np.ptp(tested.interval_percent)


def test_the_interval_widens_while_nothing_is_learnt():
    *_, before, after = track(*STEADY, Evidence(400 * DAY_S))
    assert np.ptp(after.interval_percent) > 1.5 * np.ptp(before.interval_percent)


@pytest.mark.parametrize(
    ("capacity_ah", "width"), [(86, 5), (70, 8)]
)  # at 70 the SOC is left out, so nothing is learnt
def test_a_test_corrects_at_once_and_for_good(capacity_ah, width):
    healths = track(*STEADY, capacity_test(60, capacity_ah), *(charge(day, 90) for day in range(61, 90)))
    assert [healths[60].soh_percent, healths[-1].soh_percent] == pytest.approx([capacity_ah] * 2, abs=0.6)
    assert np.ptp(healths[-1].interval_percent) < width
    assert healths[-1].basis_kind == "calibrated"


def test_one_wild_charge_changes_little():
    assert track(*STEADY, charge(60, 55))[-1].soh_percent == pytest.approx(90, abs=0.2)


@pytest.mark.parametrize("loss", [6, 20])
def test_a_sudden_loss_is_inside_the_interval_by_the_second_charge_and_followed_by_the_third(loss):
    *_, second, third = track(*STEADY, *(charge(day, 90 - loss) for day in (60, 61, 62)))
    assert holds(second, 90 - loss)
    assert third.soh_percent == pytest.approx(90 - loss, abs=1)


def test_the_interval_holds_the_truth_of_simulated_packs():
    rng, held = np.random.default_rng(0), []
    days = np.arange(0, 700, 10)
    for _ in range(60):
        truth = 98 - rng.uniform(0, 8) * days / 365
        readings = truth + rng.normal(0, 2.7) + rng.normal(0, 1.5, len(days))
        held += map(holds, track(*map(charge, days, readings)), truth)
    assert 0.85 < np.mean(held) < 0.98


def two_witnesses(soc_reads):
    """A pack that fades from 99 to 81 in two years. A model sees that, now and then."""
    rng = np.random.default_rng(0)
    for day in range(0, 720, 6):
        soh = 99 - day / 40
        estimates = dict(charge(day, soc_reads(soh) + rng.normal(0, 1.5)).estimates)
        if day % 18 == 0:
            estimates["model"] = Estimate(soh + rng.normal(0, 2), 2.5, 1.5, ("voltage",))
        yield Evidence(day * DAY_S, estimates)


def test_a_bms_that_hides_fade_is_left_out():
    health = track(*two_witnesses(lambda soh: 100))[-1]
    assert health.soh_percent == pytest.approx(81, abs=2)
    assert "does not follow the fade" in health.basis_text


def test_a_bms_that_follows_the_fade_is_kept():
    healths = track(*two_witnesses(lambda soh: soh - 3))
    texts = [health.basis_text for health in healths[10:]]
    assert all("the state of charge in" in text and "follow" not in text for text in texts)


def test_a_first_test_that_corrects_the_level_is_no_sign_of_a_blind_bms():
    def both(day):
        return Evidence(day * DAY_S, charge(day, 90).estimates | {"curve": Estimate(96, 4.1, 4, ("voltage",))})

    healths = track(*map(both, range(30)), capacity_test(30, 90), *map(both, range(31, 40)))
    assert not any("follow" in health.basis_text for health in healths)


@pytest.mark.parametrize(("counted_ah", "soh"), [(81, 90), (65, 65)])
def test_a_rough_count_overrules_a_surer_soh_only_if_it_is_far_off(counted_ah, soh):
    sure = [Evidence(day * DAY_S, {"model": Estimate(91, 2, 1.8, ("voltage",))}) for day in range(5)]
    rough = Evidence(5 * DAY_S, calibration=ReferenceCharge("c", 5 * DAY_S, counted_ah, 9.5))
    assert track(*sure, rough)[-1].soh_percent == pytest.approx(soh, abs=1)


def test_the_curves_level_gives_way_to_an_soc_that_shows_far_more_fade():
    def both(month):
        curve = Estimate(92, 3.2, 3, ("voltage", "soc"), trend_percent=92, measured_share=0.8)
        return Evidence(30 * month * DAY_S, charge(0, 92 - 0.4 * month).estimates | {"curve": curve})

    assert holds(track(*map(both, range(50)))[-1], 75)


def test_an_soc_that_gives_somewhat_more_than_the_rating_may_hide_fade_too():
    assert holds(track(*(charge(day, 106) for day in range(10)))[-1], 70)


def test_tests_alone_expose_a_blind_bms():
    history = [capacity_test(day, 99 - day / 40) if day % 180 == 3 else charge(day, 100) for day in range(0, 720, 3)]
    health = track(*history)[-1]
    assert health.soh_percent == pytest.approx(81, abs=2)
    assert holds(health, 81)


def test_the_forecast_comes_with_half_a_year_of_history():
    healths = track(*(charge(day, 95 - day / 73) for day in range(0, 500, 5)))
    assert healths[30].forecast is None
    assert healths[-1].forecast["soh_in_1_year_percent"] == pytest.approx(95 - 860 / 73, abs=1)
    assert healths[-1].forecast["end_of_life"][:4] in ("1972", "1973")


def test_a_vague_first_answer_does_not_excuse_later_sure_ones():
    def answer(day, soh, bias_sd):
        return Evidence(day * DAY_S, {"model": Estimate(soh, 1.4 * bias_sd, bias_sd, ("voltage",))})

    history = capacity_test(0, 99), answer(200, 90, 10), *(answer(day, 90, 1) for day in range(210, 260, 10))
    assert track(*history)[-1].soh_percent == pytest.approx(90, abs=1.5)


def test_a_knee_is_followed():
    rng, days = np.random.default_rng(0), np.arange(0, 560, 7)
    truth = 95 - days / 100 - (np.maximum(days - 400, 0) / 30) ** 2
    seen = truth + rng.normal(0, 1.5, len(days))
    history = (
        Evidence(day * DAY_S, {"model": Estimate(soh, 2, 1, ("voltage",))}) for day, soh in zip(days, seen, strict=True)
    )
    healths = track(*history)
    assert max(health.soh_percent - soh for health, soh in zip(healths, truth, strict=True)) < 4
    assert np.mean(list(map(holds, healths, truth))) > 0.9


def test_a_relative_estimate_gives_way_to_a_model():
    model = {"model": Estimate(88, 1.5, 1, ("voltage",))}
    both = model | {"echo": Estimate(95, 1, 0.9, ("voltage",), relative=True)}
    assert track(Evidence(0, both), Evidence(DAY_S, both)) == track(Evidence(0, model), Evidence(DAY_S, model))


def test_an_estimator_that_begins_after_a_sudden_loss_does_not_deny_it():
    newcomer = {"echo": Estimate(70, 1.5, 1, ("voltage", "soc"), relative=True)}
    after = [Evidence(day * DAY_S, {**charge(day, 70).estimates, **newcomer}) for day in range(60, 66)]
    assert track(*STEADY, *after)[-1].soh_percent == pytest.approx(70, abs=1)


def test_soc_that_gives_the_rating_may_hide_any_fade_until_a_test():
    *_, unconfirmed, tested = track(*(charge(day, 101) for day in range(10)), capacity_test(10, 100))
    assert holds(unconfirmed, 62) and unconfirmed.soh_percent == pytest.approx(101, abs=0.2)
    assert np.ptp(tested.interval_percent) < 4
    assert not holds(track(*STEADY)[-1], 80)


def test_fade_that_a_test_finds_is_expected_to_go_on():
    def unseeing(days, soh):
        return [Evidence(day * DAY_S, {"echo": Estimate(soh, 3, 1, ("voltage",), relative=True)}) for day in days]

    history = capacity_test(0, 95), *unseeing(range(5, 200, 10), 95), capacity_test(200, 77)
    later = track(*history, *unseeing(range(205, 300, 10), 77))[-1]
    assert later.soh_percent < 75
    assert holds(later, 77) and holds(later, 77 - 18 * 95 / 200)


def test_a_collapse_is_followed_without_lag():
    days = np.arange(0, 400, 7)
    truth = 95 - np.maximum(days - 200, 0) / 3
    history = (
        Evidence(day * DAY_S, {"model": Estimate(soh, 3, 1, ("voltage",))})
        for day, soh in zip(days, truth, strict=True)
    )
    assert track(*history)[-1].soh_percent == pytest.approx(truth[-1], abs=0.1)
