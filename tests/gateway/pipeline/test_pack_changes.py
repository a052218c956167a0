"""Mistakes in the set-up, replaced packs, banks and unseen charges, from samples to messages. All is simulated."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from soh_gateway import Plugins
from soh_gateway.api.samples import join
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.can.sampler import Sampler
from soh_gateway.config import load_config
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.pipeline.recorder import Recorder
from soh_gateway.pipeline.replay import Replay
from soh_gateway.pipeline.status import summarise
from soh_gateway.sources.description import read_protocol
from soh_gateway.sources.recording import Recording
from soh_gateway.store.clocks import recorded_clock
from soh_gateway.store.database import open_database
from support.cli import payloads, refused, run
from support.packs import START_S, blocks, daily_charges, drive_cycle, traffic, write_config, write_table
from support.solar import SolarBank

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
    site.play(daily_charges(range(3), capacity_ah=88), daily_charges(range(4, 6), capacity_ah=94))
    site.send("calibrate", 3.6, capacity_ah=94)
    config = ("--config", site.path)
    assert "in the future" in refused("replace", "traction", "--time", "2150-01-01", *config)
    assert "pack 2: SOH 94.0" in run("replace", "traction", "--time", "2025-01-04T12:00:00Z", *config).stdout
    assert "replaced  pack 1 on 2025-01-04T12:00:00Z, at 87.9" in run("status", *config).stdout
    site.describe('cells_in_series = 96\nchemistry = "nmc"')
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
    name = f"rise-{site.all('session', 'session')[-1]}"
    assert (site.alerts, site.status["earlier_packs"][0]["replacements"]) == (["pack_replaced"], [name])
    assert name in site.all("alert", "message")[0]
    assert name in run("status", "--config", site.path).stdout
    assert "pack 1" in run("replace", "traction", "--withdraw", name, "--config", site.path).stdout
    site.play(daily_charges(range(12, 16), capacity_ah=105))
    assert (site.health["pack"], site.status["earlier_packs"], site.alerts) == (1, [], ["pack_replaced"])
    assert "has no replacement" in site.send("withdraw", replacement=name).error
    site.play(daily_charges(range(16, 20), capacity_ah=122))
    assert site.health["pack"] == 2


def online(rows, modules, told):
    """The rows of a whole bank of four modules, as a part of it shows them. `told` names what its BMS gives."""
    columns = {"bms_modules": modules * np.ones(len(rows)), "bms_rated_ah": modules * np.full(len(rows), 25.0)}
    return rows.with_columns(current_a=rows["current_a"] * modules / 4, **{name: columns[name] for name in told})


@pytest.mark.parametrize("told", [["bms_modules"], ["bms_rated_ah"], ["bms_modules", "bms_rated_ah"]])
def test_a_module_that_leaves_in_mid_charge_is_no_fade_and_its_return_no_new_pack(site, told):
    rows = daily_charges(range(14))
    is_away = (rows.time_s > START_S + 2 * DAY_S + 1500) & (rows.time_s < START_S + 9 * DAY_S + 2400)
    rows = online(rows, np.where(is_away, 3, 4), told)
    bank = None if "bms_modules" in told else PLUGINS.get("protocol", "pylontech")
    site.play(rows.take(rows.time_s < START_S + 4 * DAY_S), protocol=bank, serial="first module")
    assert site.health["basis"]["text"].count("not counted as fade") == 1
    assert (site.health["nominal_ah"], site.health["online_percent"]) == (75, 75)
    assert site.health["capacity_ah"] == pytest.approx(67.5, abs=0.3)
    site.send("calibrate", 3.9, capacity_ah=67.5)
    site.play(rows, protocol=bank, serial="second module")
    assert "bank" not in site.health["basis"]["text"]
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
    days = (given(daily_charges([day], 95 - day), bms_rated_ah=100 - day) for day in range(10))
    site.play(*days, protocol=PLUGINS.get("protocol", "pylontech"))
    assert site.all("session", "soh_percent")[-1] == pytest.approx(86, abs=1)
    assert "module_lost" not in site.alerts


def test_a_count_of_modules_is_followed_in_any_protocol(site):
    days = (online(daily_charges(days), n, ["bms_modules"]) for days, n in ((range(3), 4), (range(3, 8), 3)))
    site.play(*days, protocol=PLUGINS.get("protocol", "leaf"))
    assert (site.alerts, site.health["soh_percent"]) == (["module_lost"], pytest.approx(90, abs=0.3))
    assert "The bank has 3 of 4 modules online" in site.health["basis"]["text"]


@pytest.mark.parametrize("name", [None, "leaf", "gbt27930", "chademo"])
def test_a_step_of_the_rating_is_fade_unless_the_protocol_is_a_banks(site, name):
    days = given(daily_charges(range(2), 100), bms_rated_ah=100), given(daily_charges([2], 90), bms_rated_ah=90)
    site.play(*days, protocol=name and PLUGINS.get("protocol", name))
    assert site.all("session", "soh_percent") == pytest.approx([100, 100, 90], abs=0.5)
    assert (site.alerts, site.health["online_percent"]) == ([], None)


@pytest.mark.parametrize(("modules", "rated_ah"), [(4, 80), (9, 90)])
def test_a_module_that_was_never_seen_is_not_believed_in_until_it_comes(site, modules, rated_ah):
    site.play(given(daily_charges(range(2), 1.05 * rated_ah), bms_modules=modules, bms_rated_ah=rated_ah))
    assert (site.health["soh_percent"], site.health["nominal_ah"]) == (pytest.approx(1.05 * rated_ah, abs=0.3), 100)
    assert (site.alerts, site.all("alert", "setting")) == (["setup_mistake"], ["nominal_ah"])
    assert "a module is missing" in site.status["findings"][0]["message"]
    site.play(given(daily_charges([2], 105), bms_modules=modules + 1, bms_rated_ah=100))
    assert (site.health["soh_percent"], site.status["findings"]) == (pytest.approx(105, abs=0.5), [])


def test_a_bank_that_grows_is_in_doubt_until_its_rating_is_corrected(site):
    site.play(*(online(daily_charges(days), n, ["bms_modules"]) for days, n in ((range(2), 4), (range(2, 4), 5))))
    assert site.alerts == ["module_returned", "setup_mistake"]
    assert [finding["setting"] for finding in site.status["findings"]] == ["nominal_ah"]
    assert site.health["basis"]["text"].count("set nominal_ah to 125") == 1
    site.describe(nominal_ah=125)
    site.play(online(daily_charges([4]), 5, ["bms_modules"]))
    assert (site.health["soh_percent"], site.status["findings"]) == (pytest.approx(90, abs=0.3), [])
    assert "bank" not in site.health["basis"]["text"]


def test_a_bank_whose_rating_was_raised_before_it_grew_is_in_no_doubt(site):
    site.play(online(daily_charges([0]), 4, ["bms_modules"]))
    site.describe(nominal_ah=125)
    site.play(*(online(daily_charges([day]), n, ["bms_modules"]) for day, n in ((1, 4), (2, 5))))
    assert (site.health["soh_percent"], site.status["findings"]) == (pytest.approx(90, abs=0.3), [])


@pytest.mark.parametrize("block_frames", [7, 500, 20_000])
def test_a_serial_number_must_last_and_is_dated_wherever_a_block_of_frames_ends(site, monkeypatch, block_frames):
    monkeypatch.setattr("soh_gateway.sources.logs.canlog.BLOCK_FRAMES", block_frames)
    description, log = site.folder / "bms.toml", site.folder / "bms.log"
    signals = "voltage_v = {id = 1, byte = 0}\ncurrent_a = {id = 1, byte = 1}"
    description.write_text(f"[signals]\n{signals}\n[identity]\nserial = {{id = 2}}\n")
    with log.open("w") as file:
        for day, serial in enumerate([b"OLDPACK1", b"OLDPACK1", b"NEWPACK2", b"NEWPACK2"]):
            for second in range(0, 900, 5):
                time_s, said = START_S + day * DAY_S + second, b"BOOTING1" if second < 30 else serial
                file.write(f"({time_s:.1f}) can0 001#3228\n({time_s + 0.1:.1f}) can0 002#{said.hex()}\n")
    recording = Recording([log], read_protocol(description), (), None, None)
    site.do(lambda gateway: Replay(gateway, recording.protocol, identity=recording.identity).play(recording.samples()))
    assert (site.alerts, site.all("session", "pack")) == (["pack_replaced"], [1, 1, 2, 2])
    assert "from OLDPACK1 to NEWPACK2" in site.all("alert", "message")[0]
    assert (site.health["pack_since"], site.status["identity"]) == ("2025-01-03T00:00:00Z", {"serial": "NEWPACK2"})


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


def counted_drives(days, scale):
    """45 Ah are driven out of a pack of 90 Ah each day, and come back unseen. Its counters are off by a factor."""
    for day in days:
        rows = drive_cycle((3600, -45), step_s=10, soc=80, start_s=START_S + day * DAY_S)
        out_ah = 45 * (day + (rows.time_s - rows.time_s[0]) / 3600)
        rows = rows.with_columns(soc_pct=80 - (out_ah - 45 * day) / 0.9)
        yield given(rows, bms_in_ah=45 * day * scale).with_columns(bms_out_ah=np.round(out_ah * scale, 1))


@pytest.mark.parametrize("cuts", [(), (0.1, 0.34, 0.9)])
@pytest.mark.parametrize("scale", [0.1, 0.37, 0.8, 1.2])
def test_counters_that_do_not_fit_the_current_give_no_estimate_until_they_do(site, scale, cuts):
    site.play(*counted_drives(range(3), scale), cuts=cuts)
    assert (site.alerts, site.all("session", "session")) == (["charges_not_seen", "setup_mistake"], [])
    assert [finding["setting"] for finding in site.status["findings"]] == ["bms_in_ah"]
    site.play(*counted_drives(range(50, 56), 1))
    assert (site.health["soh_percent"], site.status["findings"]) == (pytest.approx(90, abs=0.5), [])


def test_a_counter_that_runs_a_little_high_is_used(site):
    site.play(*counted_drives(range(3), 1.07))
    assert (site.alerts, len(site.all("session", "session"))) == (["charges_not_seen"], 2)


def test_a_van_that_charges_unseen_every_night_is_told_of_monthly(site):
    nights = [(awake(24 * day, 80), awake(24 * day + 9, 30)) for day in range(40)]
    site.play(*(part for night in nights for part in night), cuts=[0.3, 0.31])
    assert site.all("alert", "time") == ["2025-01-02T00:00:00Z", "2025-02-01T00:00:00Z"]
    assert "29 more times" in site.all("alert", "message")[1]
    assert site.status["charges_not_seen"] == 39


def test_a_restart_whose_clock_hides_the_night_still_finds_the_charge(site):
    def live(rows):
        def work(gateway):
            battery = gateway.updaters["traction"].battery
            recorder = Recorder(gateway.db, battery, site.config.sessions, None, recorded_clock(gateway.db))
            recorder.meter.interrupt()
            for row, now_s in enumerate(rows.time_s):
                recorder.feed([(rows.take(slice(row, row + 1)), {})], now_s)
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
