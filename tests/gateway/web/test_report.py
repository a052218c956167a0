"""What the report says, and how firmly."""

import json
import re
import shutil
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest

from soh_gateway.api.bundle import Bundle
from soh_gateway.api.formatting import describe_health
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.api.values import Battery
from soh_gateway.config import BatteryConfig, Config
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.plugins.registry import Plugins
from soh_gateway.report.battery_view import BatteryView
from soh_gateway.report.printable import render_report
from soh_gateway.store.database import open_database
from soh_gateway.store.incidents import add_incident
from soh_gateway.store.installs import Installs
from support.browser import plain
from support.cli import refused, run
from support.packs import daily_charges, drive_cycle, write_config, write_table


class Case:
    """The recorded pack, with commands applied to it."""

    def __init__(self, db):
        self.db = db
        self.rate(100)

    def rate(self, nominal_ah):
        self.battery = Battery("traction", nominal_ah)
        self.gateway = Gateway(self.db, Config("van", None, (BatteryConfig(self.battery, models=()),)), Plugins())
        self.gateway.catch_up(time.time())

    def command(self, name, command="calibrate", days_ago=1, **arguments):
        values = {"id": name, "command": command, "battery": "traction", "time": iso(time.time() - days_ago * DAY_S)}
        assert self.gateway.command(json.dumps(values | arguments).encode(), time.time()).ok

    def dossier(self):
        return BatteryView(self.db, self.battery)

    def report(self, threshold, days_later=0):
        return plain(render_report(self.dossier(), "van", time.time() + days_later * DAY_S, threshold))


@pytest.fixture
def case(recorded, tmp_path):
    with open_database(shutil.copytree(recorded, tmp_path / "state")) as db:
        yield Case(db)


def test_without_a_test_neither_side_is_confirmed(case):
    assert "Not confirmed: the estimate is above 70 %" in case.report(70)
    assert "Not confirmed: the estimate is below 99 %" in case.report(99)
    assert "If that hides a loss of capacity" in case.report(70)
    assert "No warranty threshold was given" in case.report(None)


def test_a_side_is_stated_only_if_the_whole_interval_lies_on_it(case):
    case.command("t", capacity_ah=90)
    low, high = case.dossier().health["interval_percent"]
    shown = [float(end) for end in re.search(r"likely to be (\S+) to (\S+) %", case.report(70)).groups()]
    assert low - 0.1 < shown[0] <= low < high <= shown[1] < high + 0.1
    for threshold, title in ((70, "Above"), (shown[0], "Undecided at"), (shown[1], "Undecided at"), (95, "Below")):
        assert f"{title} {threshold:g} %" in case.report(threshold)


def test_age_and_flaws_take_the_confirmation_away(case):
    case.command("t", capacity_ah=90)
    assert re.search(r"Not confirmed.* The SOH is 41 days old", case.report(70, days_later=40))
    assert re.search(r"Not confirmed.* The last capacity test is 201 days old", case.report(70, days_later=200))
    case.command("u", capacity_ah=90, temperature_c=5, replaces="t")
    assert re.search(r"Not confirmed.* was made in the cold", case.report(70))


def test_a_figure_that_lags_behind_the_record_is_not_confirmed(case):
    case.command("t", capacity_ah=90)
    case.gateway.updaters["traction"].history.withdraw("t")
    assert re.search(r"Not confirmed.* does not include the latest", case.report(70))


def test_a_figure_of_the_rating_before_is_not_confirmed(case):
    case.command("t", capacity_ah=90)
    case.battery = Battery("traction", 140)
    case.gateway.updaters["traction"].history.set_rating(case.battery)
    assert re.search(r"Not confirmed.* does not include the latest", case.report(70))
    case.rate(140)
    assert "Below 70 %" in case.report(70)


def test_installed_models_are_among_the_changes(case):
    installs = Installs(case.db, "traction")
    for name in ("<i>first", "second"):
        installs.add(name, Bundle({}, {}), time.time())
    installs.roll_back(installs.stack()[0])
    for shown in ("<i>first was installed, for the whole", "second was installed, and later rolled back", "changes: 2"):
        assert shown in case.report(70)


def test_every_test_and_correction_stays_in_the_report(case):
    case.command("low", days_ago=9, capacity_ah=71.5, note="<b>bay 2</b>")
    case.command("w", "withdraw", calibration="low")
    case.command("slip", days_ago=5, capacity_ah=99)
    case.command("right", days_ago=5, capacity_ah=90, replaces="slip")
    case.rate(95)
    text = case.report(70)
    for shown in (
        r"71\.5 Ah .* Withdrawn\. <b>bay 2</b>",
        r"99 Ah .* Corrected to the 90 Ah test of",
        r"The 71\.5 Ah test of \S+ was withdrawn",
        r"The 99 Ah test of \S+ was corrected to the 90 Ah test",
        "changed from 100 Ah to 95 Ah",
        "changes: 3",
    ):
        assert re.search(shown, text)


def test_an_earlier_packs_test_says_nothing_of_this_one(case):
    case.command("t", days_ago=20, capacity_ah=90)
    case.command("r", "replace", days_ago=11)
    assert re.search(r"Not confirmed.* Number 2, since .* Of an earlier pack.* Pack 1, last at", case.report(70))


def test_the_trend_is_the_history_as_it_is_worked_out_now(case):
    before = case.dossier().trend
    case.command("late", days_ago=13, capacity_ah=85)
    after = case.dossier().trend
    assert (len(before), len(after)) == (12, 13)
    assert np.array_equal(before[:6], after[:6])
    assert after[7:, 1].max() < before[6:, 1].min() - 2
    assert after[-1, 1] == pytest.approx(case.dossier().health["soh_percent"], abs=0.01)


def test_the_chart_is_no_surer_before_a_test_than_the_charges_made_it(case):
    case.command("t", capacity_ah=90)
    band = re.search(r'class="band" d="M(.*?)z', render_report(case.dossier(), "van", time.time()))[1]
    before, at, after = np.array([point.split(",") for point in band.split()], int)[11:14]  # along its lower edge
    assert before[0] < at[0] == after[0]
    assert before[1] == at[1] > after[1]


def test_a_repair_of_the_database_is_among_the_changes(case):
    add_incident(case.db, "database_damaged", "3 charges were lost", time.time())
    assert re.search(r"Corrections and changes \D+ \S+ 3 charges were lost", case.report(70))


def test_replay_reports_use_as_far_as_it_was_seen(tmp_path):
    rows = drive_cycle((60, 0), (3600, 50), (60, 0), (3 * DAY_S, None), (1800, -40), (60, 0), step_s=5)
    table = write_table(tmp_path / "a <log>.csv", rows.with_columns(temp_max_c=np.full(len(rows), -3.0)))
    run("replay", table, "--nominal-ah", 100, "--report", tmp_path / "r.html", "--threshold", "70%")
    text = plain((tmp_path / "r.html").read_text())
    for shown in (
        "recorded files: a <log>.csv.",
        "Not confirmed: the estimate is above 70 %",
        "Equivalent cycles at least 0.5",
        "Charged 50 Ah",
        "Discharged 19.97 Ah",
        "Observed 1.5 h Not observed 3.0 days 98 %",
        "-5 to 0 °C 1.5 h 100 %",
        "no serial number or VIN",
        "not known whether the SOC",
    ):
        assert shown in text


def test_a_wrong_current_gives_no_statement_and_puts_the_totals_in_doubt(tmp_path):
    table = write_table(tmp_path / "log.csv", daily_charges([0, 1]))
    run("replay", table, "--nominal-ah", 100, "--flip-current", "--report", tmp_path / "r.html")
    assert re.search("No statement .* wrong sign .* That is in these totals", plain((tmp_path / "r.html").read_text()))


def test_bad_options_are_refused_before_anything_is_lost(recorded, tmp_path):
    table = write_table(tmp_path / "log.csv", daily_charges([0]))
    content, replay = table.read_bytes(), ("replay", table, "--nominal-ah", 100)
    assert "is not HTML" in refused(*replay, "--report", table)
    assert "cannot be written there" in refused(*replay, "--report", tmp_path / "no" / "r.html")
    assert "Give --report" in refused(*replay, "--threshold", 70)
    assert "like 70" in refused("report", "--state-dir", recorded, "--threshold", 0.7)
    assert "Did you mean 'traction'" in refused("report", "tractoin", "--state-dir", recorded)
    assert "holds no database" in refused("report", "--state-dir", tmp_path)
    assert table.read_bytes() == content


def test_a_record_without_a_trend_still_gives_a_report(recorded, tmp_path):
    with closing(sqlite3.connect(shutil.copytree(recorded, tmp_path / "state") / "gateway.db")) as connection:
        connection.execute("drop table trend")  # as in format 1, which a reader cannot migrate
    assert "90 % interval" in plain(run("report", "--state-dir", tmp_path / "state").stdout)


def test_the_limit_is_in_the_health_and_the_database_before_there_is_a_forecast(tmp_path):
    table, state = write_table(tmp_path / "log.csv", daily_charges([0])), tmp_path / "state"
    for limit in (70, 65):
        config = write_config(tmp_path, battery=f"models = []\nend_of_life_percent = {limit}")
        lines = run("replay", table, "--config", config, "--state-dir", state, "--json").stdout.splitlines()
        health = [one["payload"] for one in map(json.loads, lines) if one["topic"].endswith("/health")][-1]
        assert (health["end_of_life_percent"], health["forecast"]) == (limit, None)
        report = plain(run("report", "--state-dir", state).stdout)
        assert f"the estimate is above {limit} %" in report
        assert "was changed" not in report


def test_the_report_opens_with_the_verdict_the_soh_and_its_basis_and_has_no_internal_names(case):
    case.command("cli-561c0192", capacity_ah=90, temperature_c=10)
    case.command("cli-0a1b2c3d", capacity_ah=90, temperature_c=25, replaces="cli-561c0192")
    text = case.report(70)
    assert re.search(r"Above 70 % 90\.\d % state of health .* Based on a capacity test", text[:500])
    assert re.search(r"The 90 Ah test of \S+ was made in the cold", text)
    assert not re.search(r"cli-|coulomb|self-alignment|_", text)


def test_an_alert_the_command_line_and_the_report_round_alike(case):
    for capacity_ah in (62.61, 62.65, 62.69):
        case.command(f"r{capacity_ah}", "replace", days_ago=(63 - capacity_ah) * 2)
        case.command(f"t{capacity_ah}", days_ago=(63 - capacity_ah) * 2 - 0.01, capacity_ah=capacity_ah)
        dossier = case.dossier()
        soh, interval = re.search(r"SOH (\S+) % \(90 % interval (.*?)\)", describe_health(dossier.health)).groups()
        assert f"{soh} % (90 % interval {interval})" in dossier.alerts()[-1]["message"]
        assert re.search(rf"{soh} % state of health .* likely to be {interval} %", case.report(70))


def test_an_unconfirmed_test_is_a_reservation_until_it_is_confirmed(case):
    case.command("t", capacity_ah=62)
    assert "Undecided at 70 %" in case.report(70)
    assert re.search(r"Not confirmed.* gives an SOH of 62\.0 %, but .* Unconfirmed: it contradicts", case.report(50))
    case.command("u", time=None, replaces="t", confirm=True)
    assert re.search(r"Below 70 %.* The operator has confirmed", case.report(70))


@pytest.mark.parametrize(("corrected_ah", "withdrawn"), [(90, 2), (65, 1)])
def test_alerts_of_a_corrected_test_are_marked_unless_they_still_hold(case, corrected_ah, withdrawn):
    case.command("t", capacity_ah=62)
    assert "that caused it" not in case.report(70)
    case.command("u", time=None, capacity_ah=corrected_ah, replaces="t")
    assert case.report(70).count("Withdrawn, with the test result that caused it") == withdrawn


def test_alerts_of_a_withdrawn_late_test_and_replacement_are_marked(case):
    case.command("t", days_ago=9, capacity_ah=75, temperature_c=14, confirm=True)
    case.command("w", "withdraw", calibration="t")
    case.command("r", "replace")
    case.command("x", "withdraw", replacement="r")
    marked = re.findall(r"that caused it\. (.{12})", case.report(70))
    assert sorted(marked) == ["SOH is below", "The 75 Ah te", "The history "]
