"""What a type learns, and what it refuses to. All packs are simulated."""

import json
from dataclasses import replace

import numpy as np
import pytest

from soh_gateway import Bundle, Estimate, Evidence, InputError
from soh_gateway.api.times import DAY_S
from soh_plugins.trackers.kalman import Kalman
from support.pack_types import FIXTURES, VAN, charges, fleet, learn, read, summary

STORED = Bundle.read(FIXTURES / "pack-type-1")


def named(learnt):
    return [(one.name, one.code) for one in learnt.left_out]


def holds(estimate, soh):
    return estimate.interval_percent[0] < soh < estimate.interval_percent[1]


@pytest.mark.parametrize(
    ("bms", "signal", "points"), [("follows", "soc", 1.5), ("blind", "voltage", 4), ("absent", "voltage", 4)]
)
def test_a_pack_far_weaker_than_the_tested_ones_stands_out(bms, signal, points):
    learnt = learn(fleet(bms))
    found = read(learnt.bundle, charges(72, bms))
    assert not learnt.left_out and found.evidence == ("pack_type", signal)
    assert found.soh_percent == pytest.approx(72, abs=points) and holds(found, 72)


def test_it_works_from_one_test_and_grows_surer_but_not_surer_than_the_sensor():
    bundles = [learn(fleet(tested=tested, untested=(90,))).bundle for tested in ((96,), (96, 86), (96, 86, 93, 82))]
    found = [read(bundle, charges(90)) for bundle in bundles]
    assert all(holds(one, 90) for one in found)
    assert found[0].bias_sd_points > found[1].bias_sd_points > found[2].bias_sd_points > 0.012 * 90


def test_a_guided_test_counts_until_there_are_two_by_a_workshop():
    guided = {"93": summary(93, tested=93, guided=True)}
    assert learn(fleet(tested=()) | guided).bundle.card["guided_tests"] == 1
    assert learn(fleet() | guided).bundle == learn(fleet()).bundle


@pytest.mark.parametrize("result", [70, 104, 33, 5000])
def test_a_wrong_test_is_named_and_changes_nothing(result):
    learnt = learn(fleet() | {"90": summary(90, tested=result)})
    assert named(learnt) == [("90", "wrong_test")] and learnt.left_out[0].test == "test-90"
    assert learnt.bundle == learn(fleet()).bundle


def test_two_tests_that_contradict_each_other_teach_nothing():
    learnt = learn(fleet(tested=()) | {"93": summary(93, tested=96), "90": summary(90, tested=80)})
    assert named(learnt) == [("90", "wrong_test"), ("93", "wrong_test")] and learnt.bundle is None


def test_a_pack_of_another_type_is_named_changes_nothing_and_gets_no_answer():
    learnt = learn(fleet() | {"other": summary(88, "lfp", tested=88)})
    assert named(learnt) == [("other", "other_type")] and learnt.bundle == learn(fleet()).bundle
    assert read(learnt.bundle, charges(88, "lfp")).code == "other_type"
    for change in ({"pack_type": "bus"}, {"nominal_ah": 50}):
        assert read(learnt.bundle, charges(90), replace(VAN, **change)).code == "other_type"


def test_a_sudden_loss_shows_after_three_charges():
    found = read(STORED, [*charges(93), *charges(82, count=3, first_day=10)])
    assert found.soh_percent == pytest.approx(82, abs=2)


def test_the_first_test_teaches_most():
    gains = [learn(fleet(tested=tested)).ranking[0].narrows_points for tested in ((), (96,), (96, 86))]
    assert gains == sorted(gains, reverse=True) and gains[0] > 5


def test_any_profile_within_the_limits_leaves_the_type_usable():
    rng, sound = np.random.default_rng(0), summary(88)
    for _ in range(3):
        profile = {"span": rng.choice([0.05, 2]), "above": rng.choice([0.0, 2]), "top_v": rng.uniform(-10, 30)}
        limits = {"volts": (-10, 30), "slopes": (-100, 100), "per_soc": (0.001, 100), "crossed": (0, 1000)}
        profile |= {name: rng.uniform(*ends, 20).tolist() for name, ends in limits.items()}
        learnt = learn(fleet() | {"wild": json.loads(json.dumps(sound | {"profile": sound["profile"] | profile}))})
        assert named(learnt) == [("wild", "other_type")]


def test_stored_bundles_and_summaries_of_format_1_are_read():
    for bundle in (STORED, learn(json.loads((FIXTURES / "summaries-1.json").read_text())).bundle):
        assert read(bundle, charges(88)).soh_percent == pytest.approx(88, abs=1.5)
    with pytest.raises(InputError, match="format 2"):
        read(Bundle(STORED.card, {"type.json": b'{"format": 2}'}), charges(88))


def test_the_types_level_ends_when_it_no_longer_answers_or_hides_a_loss():
    def kinds(*steps):
        tracker, state = Kalman().with_bundle(STORED), {}
        return [tracker.update(Evidence(day * DAY_S, one), VAN, state).basis_kind for day, one in enumerate(steps)]

    own, typed = {"coulomb": Estimate(88, 4, 3.8, ("soc",))}, {"type": Estimate(90, 2, 1.8, ("pack_type", "voltage"))}
    assert kinds(own | typed, *[own] * 5) == ["pack_type"] * 5 + ["soc_only"]
    weaker = {"coulomb": Estimate(75, 4, 3.8, ("soc",))}
    assert kinds(*[own | typed] * 8, *[weaker | typed] * 4)[-1] == "soc_only"
