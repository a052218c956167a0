"""The daemon is killed at seeded instants, and ends with the record of one that was left alone."""

import itertools
import random
import shutil
import signal

import pytest

from soh_gateway.api.times import iso
from soh_gateway.pipeline.recorder import STEP_S
from support.cli import payloads
from support.rig import DiedError, Rig, short_charge

# An empty one counts from the start of the process, and so also hits the making of the database.
STATEMENTS = (
    "", "", "commit", "insert into samples", 'insert into "charges"', "insert into estimates", "insert into outbox",
    "replace into checkpoints", "update outbox", "insert or ignore into calibrations",
)  # fmt: skip


def live_through(rig, broker, day):
    """Goes on from wherever the day was broken off. The frames that a kill lost are sent again."""
    samples = short_charge(day, capacity_ah=90 - day / 50)
    rig.play(samples.take(samples.time_s > rig.times[1]), step_s=STEP_S)
    rig.until(lambda: len(rig.sent("session")) > day, "the charge")
    if day % 2:
        test = {"capacity_ah": 90 - day / 50, "time": iso(samples.time_s[-1])}
        if day % 4 == 1:
            assert rig.calibrate(f"test-{day}", **test)["ok"]
        else:
            broker.publish("soh/van/cmd", {"id": f"test-{day}", "command": "calibrate", "battery": "traction", **test})
        rig.until(lambda: rig.query(f"select 1 from calibrations where id = 'test-{day}' and analysed"), "the test")
    rig.until(lambda: rig.status()["backlog"] == 0, "the broker to have it all")


def rewind(rig):
    """Checks how many seconds of samples a kill has cost."""
    if not rig.times[1]:
        return
    assert rig.query("pragma integrity_check") == [("ok",)]
    saved = rig.query(
        "select json_extract(meter, '$.time_s') + (select utc_offset_s from clocks order by -id) from sources"
    )
    day = round((rig.times[1] - short_charge(0).time_s[0]) / 86_400)  # a rewind may have gone to just before it
    began_s = short_charge(day).time_s[0]
    saved_s = max(saved[0][0] if saved else 0, began_s - 0.5)
    assert rig.times[1] - saved_s <= 30
    if rig.times[1] - saved_s > 0.1:
        rig.times[:] = saved_s + 0.01


def record(rig):
    sessions = [(one["start"], one["end"], one["charge_ah"]) for one in rig.sent("session")]
    return sessions, rig.query("select id, time_s, capacity_ah from calibrations"), len(rig.sent("health"))


@pytest.mark.timeout(3600)
@pytest.mark.parametrize("kills", [10, pytest.param(200, marks=pytest.mark.slow)])
def test_nothing_is_lost_or_doubled(rig, launcher, broker, tmp_path, kills):
    received, chance = broker.start().subscribe(), random.Random(kills)
    rig.configure(f'[mqtt]\nurl = "{broker.url}"')
    statements = itertools.cycle(STATEMENTS)
    day = killed = 0
    while killed < kills or day == 0 or rig.pid is None:
        try:
            if rig.pid is None:
                statement = next(statements)
                delay_s = chance.uniform(1e-5, chance.choice([3e-4, 3e-3]) if statement else 0.4)
                rig.start(kill_at=[statement, delay_s] if killed < kills else None)
            live_through(rig, broker, day)
            day += 1
        except DiedError:
            assert rig.wait() == -signal.SIGALRM, rig.log()[-3000:]
            killed += 1
            rewind(rig)
            shutil.rmtree(rig.folder / "run")  # these kills aim at the analysis, which no plugin is to blame for
            (rig.folder / "run").mkdir()
            if chance.random() < 0.5:
                rig.reboot()
    queued = [one for level in ("session", "health", "calibration", "alert") for one in rig.sent(level)]
    rig.until(lambda: all(one in [payload for _, payload in received] for one in queued), "the subscriber")
    rig.stop()
    assert len({one["id"] for one in payloads(received, "session")}) == day

    calm = Rig(launcher, tmp_path / "calm")
    calm.configure(f'[mqtt]\nurl = "{broker.url}"')
    calm.start()
    try:
        for number in range(day):
            live_through(calm, broker, number)
    finally:
        calm.stop()
    assert record(rig) == record(calm)
    assert rig.sent("health")[-1]["soh_percent"] == pytest.approx(calm.sent("health")[-1]["soh_percent"], abs=0.05)
