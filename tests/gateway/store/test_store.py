import sqlite3
import time
from contextlib import closing

import pytest

from soh_gateway import GatewayError
from soh_gateway.api.values import SessionRules
from soh_gateway.daemon.clock import LiveClock, SystemClock
from soh_gateway.pipeline.recorder import Recorder
from soh_gateway.store.clocks import recorded_clock
from soh_gateway.store.database import open_database
from soh_gateway.store.history import History
from soh_gateway.store.state_dir import FORMAT
from support.cli import run
from support.packs import BATTERY, drive_cycle, write_config


def test_the_format_is_the_number_of_migrations(tmp_path):
    for _ in range(2):
        with open_database(tmp_path) as db:
            assert db.execute("pragma user_version").fetchone()[0] == db["_sqlite_migrations"].count == FORMAT
            assert {"charges", "samples", "estimates", "calibrations", "requests", "outbox"} <= set(db.table_names())


def test_a_newer_format_is_refused_untouched(tmp_path):
    path = tmp_path / "state" / "gateway.db"
    path.parent.mkdir()
    with closing(sqlite3.connect(path)) as db:
        db.execute(f"pragma user_version = {FORMAT + 1}")
    before, config = path.read_bytes(), write_config(tmp_path)
    for command in (["status"], ["calibrate", "traction", "--capacity-ah", 90]):
        assert "upgrade soh-gateway" in run(*command, "--config", config, status=1).stderr
    assert path.read_bytes() == before


def test_a_file_that_is_no_database_is_named_and_kept(tmp_path):
    (tmp_path / "gateway.db").write_text("notes " * 100)
    with pytest.raises(GatewayError, match="not a database"), open_database(tmp_path):
        pass
    assert (tmp_path / "gateway.db").read_text() == "notes " * 100


def test_a_power_cut_in_mid_charge_costs_at_most_half_a_minute_of_samples(tmp_path):
    samples = drive_cycle((60, 0), (1800, 40), (60, 0))
    for seconds in (range(1010), range(1100, len(samples))):
        with open_database(tmp_path) as db:
            recorder = Recorder(db, BATTERY, SessionRules(), None, recorded_clock(db))
            recorder.meter.interrupt()
            for second in seconds:
                if recorder.feed([(samples.take(slice(second, second + 1)), {})], samples.time_s[second]):
                    recorder.save()
    with open_database(tmp_path) as db:
        recorder = Recorder(db, BATTERY, SessionRules(), None, recorded_clock(db))
        assert recorder.feed([], samples.time_s[-1] + 1000)
        recorder.save()
        history = History(db, BATTERY.id)
        (charge,) = (history.load(ref.session) for ref in history.charges(analysed=False))
    (gap,) = charge.samples["gap"].nonzero()[0]
    assert 90 < charge.samples.time_s[gap] - charge.samples.time_s[gap - 1] <= 120
    assert charge.charge_ah == pytest.approx(20)


def test_gateway_time_ignores_a_step_of_the_wall_clock_and_dates_follow_it(tmp_path):
    with open_database(tmp_path) as db:
        error_s = 0
        system = SystemClock(wall_s=lambda: time.time() + error_s)
        live = LiveClock(db, system)
        before_s, offset_s = live.now(), live.row.utc_offset_s
        error_s = -1e6
        assert live.follow_wall_clock()
        assert live.now() >= before_s
        assert LiveClock(db, system).row.utc_offset_s == pytest.approx(offset_s - 1e6, abs=100)
