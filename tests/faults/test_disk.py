"""The disk fills up, or stops taking writes."""

import contextlib
import resource
import subprocess

import pytest

from support.cli import PROGRAM, payloads, run
from support.rig import short_charge

READ_ONLY, REMOUNT = 1, 32
FILL = """
import contextlib
with contextlib.suppress(OSError), open(world.settings["disk"] + "/filler", "wb", buffering=0) as file:
    while True:
        file.write(bytes(4096))
"""


@pytest.fixture(scope="module")
def own_disks():
    with contextlib.suppress(FileNotFoundError):
        if not subprocess.run(["unshare", "-rm", "mount", "-t", "tmpfs", "none", "/mnt"], check=False).returncode:
            return
    pytest.skip("a process may not mount a disk of its own here")


@pytest.fixture
def received(rig, broker):
    """Of a gateway that has recorded one charge, and is stopped."""
    messages = broker.start().subscribe()
    rig.configure(f'[mqtt]\nurl = "{broker.url}"')
    rig.start()
    rig.charge(0)
    rig.until(lambda: rig.status()["backlog"] == 0 and (rig.state / "backup-1.db").exists())
    rig.stop()
    rig.reboot()
    return messages


def kinds(received):
    return list({one["id"]: one["kind"] for one in payloads(received, "alert")}.values())


def charge_without_a_disk_then(mend, rig, received):
    """Two charges end while nothing can be written, and a third is under way when that is over."""
    rig.charge(1, 2)
    third = short_charge(3)
    rig.play(third.take(slice(500)), then_s=0)
    rig.until(lambda: [one["kind"] for one in payloads(received, "status")[-1]["problems"]].count("storage_failed"))
    assert len({one["id"] for one in payloads(received, "session")}) == 1
    mend()
    rig.until(lambda: "storage_recovered" in kinds(received), "the recovery")
    rig.play(third.take(slice(500, None)))
    rig.until(lambda: len({one["id"] for one in payloads(received, "session")}) == 4, "all charges")
    assert {(round(one["charge_ah"], 1), one["gaps"]) for one in payloads(received, "session")} == {(50, 0)}
    assert [kind for kind in kinds(received) if "storage" in kind] == ["storage_failed", "storage_recovered"]
    assert "storage_failed" not in rig.problems()
    assert rig.calibrate("after")["ok"]
    rig.stop()


def test_writes_fail_while_it_runs(rig, received):
    rig.start()
    rig.until(lambda: rig.status()["broker"]["connected"])
    unlimited = resource.prlimit(rig.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(rig.pid, resource.RLIMIT_FSIZE, (0, unlimited[1]))
    assert "not recorded" in rig.calibrate("during")["error"]
    rig.until(lambda: "storage_failed" in kinds(received), "the alert, past the outbox")
    charge_without_a_disk_then(lambda: resource.prlimit(rig.pid, resource.RLIMIT_FSIZE, unlimited), rig, received)
    assert rig.query("pragma integrity_check") == [("ok",)]


@pytest.mark.parametrize("when", ["at the start", "later"])
def test_the_disk_is_full(rig, received, own_disks, when):
    rig.start(disk=str(rig.state), first=FILL if when == "at the start" else "")
    if when == "later":
        rig.call("execute", FILL)
    charge_without_a_disk_then((rig.seen / "filler").unlink, rig, received)


def test_the_disk_is_read_only_at_the_start(rig, received, own_disks):
    rig.start(disk=str(rig.state), first=f"world.mount({REMOUNT | READ_ONLY})")
    inside = ("-t", rig.pid, "-U", "-m", "--preserve-credentials", PROGRAM, "status", "--config", rig.config)
    assert "is read-only" in run(*inside, program="nsenter").stdout
    rig.until(lambda: "storage_failed" in kinds(received), "the alert, though the broker came after the fault")
    charge_without_a_disk_then(lambda: rig.call("mount", REMOUNT), rig, received)
