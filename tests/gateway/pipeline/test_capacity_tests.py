"""Capacity tests as people enter them: with typos, wrong dates and corrections."""

import json

import pytest

from soh_gateway import Plugins
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.config import load_config
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.pipeline.replay import Replay
from soh_gateway.store.database import open_database
from support.cli import refused, run
from support.packs import START_S, daily_charges, write_config, write_table
from support.schemas import check_message


class Van:
    """A pack of 100 Ah whose charges on days 0 to 7 show 90 Ah."""

    def __init__(self, db, config):
        self.gateway = Gateway(db, config, Plugins())
        self.updater = self.gateway.updaters["traction"]

    def charge(self, days, capacity_ah=90.0):
        Replay(self.gateway, None).play([daily_charges(days, capacity_ah)])

    def send(self, name, capacity_ah=None, day=None, retained=False, **fields):
        given = {"capacity_ah": capacity_ah, "time": None if day is None else iso(START_S + day * DAY_S)}
        command = {"id": name, "command": "calibrate", "battery": "traction", **fields}
        command |= {key: value for key, value in given.items() if value is not None}
        outcome = self.gateway.command(json.dumps(command).encode(), START_S + 2600 * DAY_S, retained=retained)
        assert outcome.ok, outcome.error

    @property
    def health(self):
        return self.updater.history.saved().health

    @property
    def flags(self):
        return {flag["calibration"]: flag["state"] for flag in self.health["flagged_calibrations"]}

    def holds(self, *percents):
        low, high = self.health["interval_percent"]
        return [percent for percent in percents if low <= percent <= high]

    def alerts(self, kind="calibration_flagged"):
        messages = [message for _, message in self.gateway.outbox.after(0) if message.payload]
        for message in messages:
            check_message(message.topic, message.payload)
        return [message.payload for message in messages if message.payload.get("kind") == kind]


@pytest.fixture
def new_van(tmp_path):
    config = load_config(write_config(tmp_path, battery="models = []"))
    with open_database(config.state_dir) as db:
        yield Van(db, config)


@pytest.fixture
def van(new_van):
    new_van.charge(range(8))
    return new_van


@pytest.mark.parametrize(("typo", "day"), [(60, 7.5), (120, 7.5), (75, 3.5), (60, -1), (120, -30)])
def test_a_test_far_from_the_charges_is_flagged_and_more_such_charges_do_not_certify_it(van, typo, day):
    van.send("typo", typo, day)
    assert van.holds(typo, 90) == [typo, 90]
    van.charge(range(8, 20))
    assert (van.flags, van.holds(typo, 90)) == ({"typo": "unconfirmed"}, [typo, 90])
    assert [alert["calibrations"] for alert in van.alerts()] == [["typo"]]


@pytest.mark.parametrize(
    ("shown", "tested", "conditions"), [(90, 82, {}), (90, 97, {}), (100, 65, {}), (90, 70, {"temperature_c": -5})]
)
def test_a_small_surprise_a_blind_bms_and_a_cold_test_are_no_contradiction(new_van, shown, tested, conditions):
    new_van.charge(range(8), shown)
    new_van.send("t", tested, 7.5, **conditions)
    assert not new_van.flags
    assert conditions or new_van.holds(tested, tested + 2) == [tested]


@pytest.mark.parametrize(
    ("day", "second", "is_flagged"), [(30, 82, True), (300, 82, False), (300, 98, True), (30, 88, False)]
)
def test_two_tests_may_differ_by_what_ageing_explains(new_van, day, second, is_flagged):
    new_van.send("first", 90, 0)
    new_van.send("second", second, day)
    assert bool(new_van.flags) == is_flagged
    assert not is_flagged or new_van.holds(90, second) == [90, second]


@pytest.mark.parametrize(("tested", "is_flagged"), [(110, True), (70, False)])
def test_years_without_data_explain_a_fall_but_no_rise(van, tested, is_flagged):
    van.send("t", tested, 2500)
    assert bool(van.flags) == is_flagged


def test_the_soh_in_percent_entered_as_ah_is_flagged_however_old_it_is(tmp_path):
    config = write_config(tmp_path, battery="models = []")
    config.write_text(config.read_text().replace("nominal_ah = 100", "nominal_ah = 150"))
    with open_database(tmp_path / "state") as db:
        van = Van(db, load_config(config))
        van.charge(range(3), 135)
        van.send("t", 90, 2500)
        assert van.holds(60, 90) == [60, 90]
        assert "entered as Ah" in van.alerts()[0]["message"]


def test_a_late_test_gets_the_one_after_it_flagged_once(van):
    van.send("second", 84, 7.5)
    van.send("first", 92, 2.5)
    van.send("other", 92, 1.5)
    van.send("w", command="withdraw", calibration="other")
    assert [alert["calibrations"] for alert in van.alerts()] == [["second", "first"]]


@pytest.mark.parametrize(
    "settle",
    [
        lambda van: van.send("again", replaces="low", confirm=True),
        lambda van: van.send("again", 70, 7.6, confirm=True),
        lambda van: van.send("another", 70.5, 9),
        lambda van: van.charge(range(8, 20), 70),
    ],
    ids=["confirmed", "entered again with confirm", "another test", "later charges"],
)
def test_a_flagged_test_can_turn_out_right(van, settle):
    van.send("low", 70, 7.5)
    settle(van)
    assert (van.flags, van.holds(70, 76)) == ({}, [70])


def test_a_confirmation_lasts_through_a_new_note_but_not_a_new_capacity(van):
    van.send("a", 40, 7.5, confirm=True)
    van.send("b", replaces="a", note="bay 2")
    assert not van.flags
    van.send("c", 60, replaces="b")
    assert van.flags == {"c": "unconfirmed"}


def test_a_typo_is_not_borne_out_by_itself_or_by_another_typo(van):
    van.send("typo", 60, 7.5)
    van.send("twice", 60, 7.6)
    van.send("other", 120, 7.7)
    assert (set(van.flags.values()), van.holds(60, 90, 120)) == ({"unconfirmed"}, [60, 90, 120])
    assert len(van.flags) == 3


def test_a_later_test_that_fits_the_charges_sets_a_typo_aside(van):
    van.send("typo", 60, 7.5)
    van.send("soon", 90.5, 8)
    assert (van.flags, van.holds(60, 90)) == ({"typo": "unconfirmed"}, [60, 90])
    van.send("later", 90, 40)
    assert (van.flags, van.holds(87, 90)) == ({"typo": "set_aside"}, [90])


def test_an_earlier_packs_flagged_test_does_not_widen_the_next_one(van):
    van.send("typo", 60, 7.5)
    van.send("r", day=8, command="replace")
    van.charge(range(9, 12), 92)
    assert (van.flags, van.holds(60, 92)) == ({"typo": "set_aside"}, [92])


def test_the_threshold_alert_gives_the_interval_that_holds_both(van):
    van.send("typo", 60, 7.5)
    assert f"to {van.health['interval_percent'][1]:.0f}"[:4] in van.alerts("threshold_crossed")[0]["message"]


@pytest.mark.parametrize("comes_first", [True, False])
def test_a_test_long_before_any_data_is_flagged_and_the_request_stays_open(new_van, comes_first):
    steps = [lambda: new_van.send("old", 85, -6575), lambda: new_van.charge(range(3))]
    for step in steps if comes_first else reversed(steps):
        step()
    assert (new_van.flags, new_van.updater.requests.pending().reason) == ({"old": "before_data"}, "first_reference")
    assert new_van.gateway.db["requests"].count == 1
    assert "long before the first charge" in new_van.alerts()[0]["message"]
    new_van.send("right", day=1.5, replaces="old")
    assert (new_van.flags, new_van.updater.requests.pending()) == ({}, None)


@pytest.mark.parametrize(("tested", "shown"), [(91, 90), (102, 90), (70, 100)])
def test_a_test_shortly_before_the_data_is_a_reference(new_van, tested, shown):
    new_van.send("commissioning", tested, -100)
    new_van.charge(range(3), shown)
    request = new_van.updater.requests.pending()
    assert new_van.flags == {}
    assert request is None or request.reason == "interval_too_wide"


def test_a_correction_keeps_what_it_does_not_give_and_null_clears(van):
    van.send("a", 80, 2.5, temperature_c=0, c_rate=1, uncertainty_percent=3, note="cold")
    van.send("b", 85, replaces="a", retained=True)
    van.send("c", replaces="b", c_rate=None, uncertainty_percent=None, time=None)
    (test,) = van.updater.history.calibrations(analysed=True)
    assert tuple(vars(test).values()) == ("c", START_S + 2.5 * DAY_S, 85, 1.5, 0, None, "cold")


def test_the_command_line_warns_corrects_and_withdraws_and_a_typo_is_no_label(tmp_path):
    config = ("--config", write_config(tmp_path, battery='models = []\nchemistry = "nmc"\ncells_in_series = 96'))
    run("replay", write_table(tmp_path / "t.csv", daily_charges(range(4))), *config, "--state-dir", tmp_path / "state")
    calibrate = ("calibrate", "traction", *config)
    done = run(*calibrate, "--capacity-ah", 60, "--time", "2025-01-03T12:00", "--temperature-c", 14, "--note", "x")
    typo = done.stdout.split()[1]
    assert f"--replaces {typo} --confirm" in done.stderr
    assert "no_calibration" in refused("export", "--dataset", tmp_path / "labelled", *config)
    right = run(*calibrate, "--replaces", typo, "--capacity-ah", 90, "--clear", "temperature-c").stdout.split()[1]
    assert "is withdrawn" in run(*calibrate, "--withdraw", right).stdout
    run("export", "--csv", tmp_path / "out", *config)
    assert f"2025-01-03T12:00:00Z,90.0,90.0,1.5,,,x,{typo}" in (tmp_path / "out" / "calibrations.csv").read_text()
    assert "--capacity-ah is required" in refused(*calibrate)
