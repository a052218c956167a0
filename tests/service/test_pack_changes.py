"""Mistakes in the set-up, replaced packs, banks and unseen charges, from samples to messages. All is simulated."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from soh_gateway import Plugins
from soh_gateway.config import load_config
from soh_gateway.core.sampler import Sampler
from soh_gateway.core.samples import join
from soh_gateway.core.times import DAY_S, iso
from soh_gateway.service.gateway import Gateway
from soh_gateway.service.recorder import Recorder
from soh_gateway.service.replay import Replay
from soh_gateway.simulation.solar import SolarBank
from soh_gateway.store.clocks import recorded_clock
from soh_gateway.store.database import open_database
from soh_gateway.store.summary import summarise
from support.cli import payloads, refused, run
from support.packs import START_S, blocks, daily_charges, drive_cycle, traffic, write_config, write_table

PLUGINS = Plugins()


class Site:
    """A gateway that is started anew for each thing that it is asked to do."""

    def __init__(self, folder):
        self.folder, self.messages, self.commands = folder, [], 0
        self.describe()

    def describe(self, keys="", **battery):
        self.path = write_config(self.folder, battery=f"models = []\n{keys}")
        config = load_config(self.path)
        (entry,) = config.batteries
        self.config = replace(config, batteries=(replace(entry, battery=replace(entry.battery, **battery)),))

    def do(self, work):
        with open_database(self.config.state_dir) as db:
            gateway = Gateway(db, self.config, PLUGINS)
            gateway.listener = lambda message: self.messages.append((message.topic, message.payload))
            outcome = work(gateway)
            (self.status,) = summarise(db.conn, ["traction"])["batteries"]
            return outcome

    def play(self, *parts, protocol=None, cuts=(), **identity):
        rows = blocks(join(parts), cuts)
        self.do(lambda gateway: Replay(gateway, protocol, identity=lambda: identity).play(rows))

    def send(self, command, day=None, **fields):
        self.commands += 1
        fields |= {"id": f"c{self.commands}", "command": command, "battery": "traction"}
        fields |= {} if day is None else {"time": iso(START_S + day * DAY_S)}
        return self.do(lambda gateway: gateway.command(json.dumps(fields).encode(), START_S + 99 * DAY_S))

    def all(self, level, key):
        return [payload[key] for payload in payloads(self.messages, level)]

    @property
    def alerts(self):
        return self.all("alert", "kind")

    @property
    def health(self):
        return payloads(self.messages, "health")[-1]


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def given(rows, **values):
    return rows.with_columns(**{name: np.full(len(rows), float(value)) for name, value in values.items()})


def cycles(days, factor=1.0):
    """A steady discharge and a charge each day, with the current times a factor."""
    phases = (60, 0), (3600, -45), (600, 0), (3600, 45), (60, 0)
    rows = join(drive_cycle(*phases, step_s=10, soc=80, start_s=START_S + day * DAY_S) for day in days)
    return rows.with_columns(current_a=factor * rows["current_a"])


@pytest.mark.parametrize(("factor", "setting"), [(-1, "flip_current"), (0.1, "current_a"), (10, "current_a")])
def test_a_wrong_current_is_told_once_and_gives_no_figure_until_it_is_corrected(site, caplog, factor, setting):
    site.play(cycles(range(2), factor))
    site.play(cycles([2], factor))
    assert site.all("alert", "setting") == [setting]
    assert [finding["setting"] for finding in site.status["findings"]] == [setting]
    assert sum(setting in message for message in caplog.messages) == 2  # once in each replay
    assert site.all("session", "soh_percent") == site.all("health", "soh_percent") == [None] * 3
    assert setting in site.health["basis"]["text"]
    site.play(cycles([3]))
    assert site.status["findings"] == []
    assert site.health["soh_percent"] == pytest.approx(90, abs=0.5)


def test_a_wrong_sign_is_found_within_minutes_and_without_any_charge(site):
    rows = drive_cycle((240, traffic()), soc=80)
    site.play(rows.with_columns(current_a=-rows["current_a"], voltage_v=380 + 0.1 * rows["current_a"]))
    assert (site.all("alert", "setting"), site.all("session", "session")) == (["flip_current"], [])
    assert site.all("alert", "time")[0] < iso(START_S + 180)


def test_a_low_figure_warns_and_is_published_and_a_corrected_rating_ends_the_warning(site):
    site.describe(nominal_ah=150)
    site.play(cycles(range(2)))
    assert site.health["soh_percent"] == pytest.approx(60, abs=0.5)
    assert "may be real fade" in run("status", "--config", site.path).stdout
    site.describe()
    site.play(cycles([2]))
    assert (site.alerts.count("setup_mistake"), site.status["findings"]) == (1, [])


def test_a_rating_in_kwh_gives_no_figure_until_it_is_corrected(site):
    site.describe(nominal_ah=36)
    site.play(cycles(range(2)))
    assert (site.all("alert", "setting"), site.health["soh_percent"]) == (["nominal_ah"], None)
    assert {entry["code"] for entry in site.all("session", "declined")[-1]} == {"setup_mistake"}
    site.describe()
    site.do(lambda gateway: gateway.catch_up(START_S + 3 * DAY_S))
    assert site.health["soh_percent"] == pytest.approx(90, abs=0.5)


def test_a_pack_that_is_seen_to_fade_is_no_mistake(site):
    site.play(daily_charges(range(2)), daily_charges(range(2, 40), capacity_ah=62))
    assert "setup_mistake" not in site.alerts


def test_a_replacement_entered_late_parts_the_histories_and_can_be_withdrawn(site):
    site.describe('cells_in_series = 96\nchemistry = "nmc"')
    site.play(daily_charges(range(3), capacity_ah=88), daily_charges(range(4, 7), capacity_ah=94))
    site.send("calibrate", 2.5, capacity_ah=88)
    before = site.health
    assert site.send("replace", 3.5).ok
    assert (site.health["pack"], site.health["pack_since"]) == (2, "2025-01-04T12:00:00Z")
    assert (site.health["soh_percent"], site.health["basis"]["kind"]) == (pytest.approx(94, abs=0.3), "soc_only")
    assert (site.alerts, site.status["requests"][0]["reason"]) == (["pack_replaced"], "battery_changed")
    assert site.status["earlier_packs"][0]["capacity_ah"] == pytest.approx(88, abs=0.3)
    assert "has no replacement 'c9'" in site.send("withdraw", replacement="c9").error
    assert site.send("withdraw", replacement="c2").ok
    assert (site.health["pack"], site.health["interval_percent"]) == (1, before["interval_percent"])
    assert site.status["requests"] == []


def test_the_command_line_replaces_a_pack_and_no_label_crosses_that(site):
    site.describe('cells_in_series = 96\nchemistry = "nmc"')
    site.play(daily_charges(range(3), capacity_ah=88), daily_charges(range(4, 6), capacity_ah=94))
    site.send("calibrate", 3.6, capacity_ah=94)
    config = ("--config", site.path)
    assert "in the future" in refused("replace", "traction", "--time", "2150-01-01", *config)
    assert "pack 2: SOH 94.0" in run("replace", "traction", "--time", "2025-01-04T12:00:00Z", *config).stdout
    assert "replaced  pack 1 on 2025-01-04T12:00:00Z, at 87.9" in run("status", *config).stdout
    run("export", "--dataset", site.folder / "out", *config)
    labels = (site.folder / "out" / "labels.csv").read_text().splitlines()[1:]
    assert [line.split(",")[0] for line in labels] == ["van.traction.pack2"] * 2


def test_another_serial_number_is_another_pack_and_the_operators_word_for_it_is_no_third(site):
    site.play(daily_charges(range(2)), serial="A1", vin="V")
    site.play(daily_charges([2]), serial="A1")
    site.send("replace", 2.9)
    assert (site.health["soh_percent"], site.health["session"]) == (None, None)
    site.play(daily_charges([3], capacity_ah=84), cuts=[0.1], serial="B2")
    site.play(daily_charges([4], capacity_ah=96), cuts=[0.1], serial="C3")
    assert site.all("session", "pack") == [1, 1, 1, 2, 3]
    assert site.all("health", "soh_percent")[-1] == pytest.approx(96, abs=0.3)
    assert site.alerts == ["pack_replaced"] * 2
    assert "from B2 to C3" in site.all("alert", "message")[-1]
    assert site.status["identity"] == {"serial": "C3", "vin": "V"}


def test_a_rise_of_every_estimate_is_another_pack(site):
    site.play(daily_charges(range(8), capacity_ah=86), daily_charges(range(8, 12), capacity_ah=105))
    assert site.all("session", "pack")[7:] == [1, 1, 1, 1, 2]
    assert (site.alerts, site.status["earlier_packs"][0]["replacements"]) == (["pack_replaced"], [])


def online(rows, modules, told):
    """The rows of a whole bank of four modules, as a part of it shows them. `told` names what its BMS gives."""
    columns = {"bms_modules": modules * np.ones(len(rows)), "bms_rated_ah": modules * np.full(len(rows), 25.0)}
    return rows.with_columns(current_a=rows["current_a"] * modules / 4, **{name: columns[name] for name in told})


@pytest.mark.parametrize("told", [["bms_modules"], ["bms_rated_ah"], ["bms_modules", "bms_rated_ah"]])
def test_a_module_that_leaves_in_mid_charge_is_no_fade_and_its_return_no_new_pack(site, told):
    rows = daily_charges(range(14))
    is_away = (rows.time_s > START_S + 2 * DAY_S + 1500) & (rows.time_s < START_S + 9 * DAY_S + 2400)
    rows = online(rows, np.where(is_away, 3, 4), told)
    site.play(rows.take(rows.time_s < START_S + 4 * DAY_S), serial="first module")
    assert (site.health["nominal_ah"], site.health["online_percent"]) == (75, 75)
    assert site.health["capacity_ah"] == pytest.approx(67.5, abs=0.3)
    site.send("calibrate", 3.9, capacity_ah=67.5)
    site.play(rows, serial="second module")
    assert site.alerts == ["module_lost", "module_returned"]
    assert site.all("session", "soh_percent") == pytest.approx([90] * 14, abs=0.6)
    assert site.all("health", "soh_percent") == pytest.approx([90] * len(site.all("health", "pack")), abs=0.6)
    assert (site.health["nominal_ah"], site.health["pack"]) == (100, 1)


def test_modules_that_report_one_by_one_are_not_lost(site):
    rows = daily_charges(range(3))
    site.play(rows.with_columns(bms_modules=np.where(rows.time_s % DAY_S < 30, 2.0, 4)))
    assert site.alerts == []


def test_a_bank_that_began_without_a_module_is_corrected_when_that_returns(site):
    site.play(*(online(daily_charges(days), n, ["bms_modules"]) for days, n in ((range(8), 3), (range(8, 12), 4))))
    assert (site.health["soh_percent"], site.health["pack"]) == (pytest.approx(90, abs=0.3), 1)


def test_a_rating_lowered_for_a_module_that_is_gone_for_good_is_the_whole_bank(site):
    site.play(*(online(daily_charges(days), n, ["bms_modules"]) for days, n in ((range(2), 4), ([2], 3))))
    site.describe(nominal_ah=75)
    site.play(online(daily_charges([3]), 3, ["bms_modules"]))
    assert (site.health["soh_percent"], site.health["online_percent"]) == (pytest.approx(90, abs=0.3), 100)


def test_a_rating_that_the_bms_lowers_by_degrees_does_not_hide_fade(site):
    site.play(*(given(daily_charges([day], 95 - day), bms_rated_ah=100 - day) for day in range(10)))
    assert site.all("session", "soh_percent")[-1] == pytest.approx(86, abs=1)
    assert "module_lost" not in site.alerts


def test_a_solar_bank_on_pylontech_frames_keeps_its_health_without_a_module(site):
    protocol = PLUGINS.get("protocol", "pylontech")
    rows = SolarBank(100, offset_a=0.1).run(12, np.random.default_rng(1))
    rows = online(rows, np.where(rows.time_s > 5.5 * DAY_S, 3, 4), ["bms_modules", "bms_rated_ah"])
    site.describe('cells_in_series = 16\nchemistry = "lfp"')
    site.play(Sampler(protocol).feed(protocol.encode(rows)), protocol=protocol)
    assert site.alerts == ["module_lost"]
    assert (site.health["soh_percent"], site.health["nominal_ah"]) == (pytest.approx(92, abs=2), 75)


def awake(hours, soc, volts=None, **counters):
    """A minute with the ignition on."""
    rows = drive_cycle((60, -0.5), start_s=START_S + hours * 3600)
    return given(rows, soc_pct=soc, voltage_v=volts or 340 + 0.6 * soc, **counters)


def test_a_charge_while_the_gateway_was_off_is_the_counters_net_gain(site):
    site.play(awake(0, 30, bms_in_ah=1000, bms_out_ah=900))
    late = awake(9, 80, bms_in_ah=1065, bms_out_ah=920)
    late["bms_in_ah"][:20] = np.nan
    site.play(late, cuts=[0.2])
    (session,) = payloads(site.messages, "session")
    assert (session["charge_ah"], session["soh_percent"], session["seen"]) == (45, 90, False)
    (estimate,) = session["estimates"]
    assert 13 < np.ptp(estimate["interval_percent"]) < 20
    assert not any(entry["code"].startswith("plugin") for entry in session["declined"])
    assert site.alerts == ["charges_not_seen"]


@pytest.mark.parametrize(
    ("before", "after", "alerts", "sessions"),
    [
        ({}, {"soc": 80}, 1, 0),
        ({}, {"soc": 36}, 0, 0),
        ({}, {"soc": 50, "volts": 358}, 0, 0),  # the voltage stayed
        ({"bms_in_ah": 70, "bms_out_ah": 60}, {"soc": 45, "volts": 362, "bms_in_ah": 70, "bms_out_ah": 60}, 0, 0),
        ({"bms_in_ah": 70, "bms_out_ah": 60}, {"soc": 80, "bms_in_ah": 2, "bms_out_ah": 1}, 1, 0),  # it was reset
        ({"bms_in_ah": 70}, {"soc": 80, "bms_in_ah": 120}, 1, 0),
        ({"bms_in_ah": 70, "odometer_km": 5}, {"soc": 80, "bms_in_ah": 115, "odometer_km": 5}, 1, 1),
    ],
)
def test_only_a_real_rise_is_told_and_only_a_sound_count_is_a_session(site, before, after, alerts, sessions):
    site.play(awake(0, 30, **before), awake(9, **after))
    assert (site.alerts, len(site.all("session", "session"))) == (["charges_not_seen"] * alerts, sessions)


def test_a_van_that_charges_unseen_every_night_is_told_of_monthly(site):
    nights = [(awake(24 * day, 80), awake(24 * day + 9, 30)) for day in range(40)]
    site.play(*(part for night in nights for part in night), cuts=[0.3, 0.31])
    assert site.all("alert", "time") == ["2025-01-02T00:00:00Z", "2025-02-01T00:00:00Z"]
    assert "29 more times" in site.all("alert", "message")[1]
    assert site.status["charges_not_seen"] == 39


def test_a_restart_whose_clock_hides_the_night_still_finds_the_charge(site):
    def live(rows):
        def work(gateway):
            battery = gateway.analysts["traction"].battery
            recorder = Recorder(gateway.db, battery, site.config.sessions, None, recorded_clock(gateway.db))
            recorder.meter.interrupt()
            for row, now_s in enumerate(rows.time_s):
                recorder.feed(rows.take(slice(row, row + 1)), now_s)
            recorder.save()
            gateway.catch_up(math.ceil(now_s))

        site.do(work)

    live(awake(0, 30, bms_in_ah=10, bms_out_ah=5))
    live(awake(0.02, 80, bms_in_ah=55, bms_out_ah=5))
    assert site.all("session", "soh_percent") == [90]


def test_a_gap_within_a_charge_that_was_seen_counts_once(site):
    rows = drive_cycle((60, 0), (1200, 50), (10, 0), (800, 50), (10, 0), (1200, 50), (60, 0))
    rows = rows.with_columns(bms_in_ah=np.cumsum(rows["current_a"]) / 3600, bms_out_ah=np.zeros(len(rows)))
    site.play(rows.take((rows.time_s < START_S + 1265) | (rows.time_s > START_S + 2075)))
    assert (site.all("session", "charge_ah"), site.alerts) == ([pytest.approx(44.4, abs=0.1)], [])


def test_replay_warns_on_standard_error(tmp_path):
    done = run("replay", write_table(tmp_path / "t.csv", cycles([0], -1)), "--nominal-ah", 100)
    assert done.stderr.count("--flip-current") == 1
    assert "SOH unknown" in done.stdout
