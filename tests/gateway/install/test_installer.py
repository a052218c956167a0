"""The installer's files, in a folder that stands for the system's root. tests/vm runs it under real systemd."""

import os
import pwd
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from soh_gateway import GatewayError, InputError
from soh_gateway.config import load_config
from soh_gateway.install import service
from support.cli import ROOT

PROGRAM = Path("/srv/soh/bin/soh-gateway")


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """The commands that would have been run."""
    calls, me, umask = [], pwd.getpwuid(os.getuid()), os.umask(0o077)
    monkeypatch.setattr(service, "ROOT", tmp_path)
    monkeypatch.setattr(service, "_call", lambda *command, **_: calls.append(" ".join(command)))
    monkeypatch.setattr(pwd, "getpwnam", lambda _: me)
    monkeypatch.setattr(os, "sync", lambda: None)
    yield calls
    os.umask(umask)


def contents(root):
    return {str(path.relative_to(root)) for path in root.rglob("*") if not path.is_dir()}


def test_an_upgrade_and_an_uninstall_keep_the_configuration_and_the_record(tmp_path, calls):
    (tmp_path / "run/systemd/system").mkdir(parents=True)
    assert not service.install(PROGRAM, {"bash": "complete"})
    config, unit = tmp_path / service.CONFIG, tmp_path / service.UNIT
    assert load_config(config).gateway == "van-12"
    assert [path.stat().st_mode & 0o777 for path in (config, config.parent, unit)] == [0o640, 0o755, 0o644]
    assert f"ExecStart={PROGRAM} run" in unit.read_text()
    assert (tmp_path / service.COMMAND).readlink() == PROGRAM

    config.write_text("mine")
    (tmp_path / service.STATE / "gateway.db").write_text("years")
    before = contents(tmp_path)
    assert service.install(PROGRAM, {"bash": "complete"})
    assert (contents(tmp_path), calls[-1]) == (before, "systemctl try-restart soh-gateway")

    links = ("multi-user.target.wants/soh-gateway.service", "can0.device.wants/soh-can@can0.service")
    for link in (*links, "timers.target.wants/soh-fleet-learn.timer"):
        (unit.parent / link).parent.mkdir()
        (unit.parent / link).symlink_to(unit)
    service.uninstall()
    service.uninstall()
    assert {name: (tmp_path / name).read_text() for name in contents(tmp_path)} == {
        service.CONFIG: "mine",
        f"{service.STATE}/gateway.db": "years",
    }


def test_an_image_is_prepared_without_a_running_systemd(tmp_path, calls):
    service.install(PROGRAM, {})
    assert service.UNIT in contents(tmp_path)
    assert not any(call.startswith("systemctl") for call in calls)


@pytest.mark.parametrize("place", ["/home/pi/soh/.venv/bin/soh-gateway", "/tmp/v/bin/soh-gateway", "/opt/my soh/bin"])
def test_a_program_that_the_unit_could_not_run_is_refused(place):
    with pytest.raises(InputError, match="sudo python3 -m venv /opt/soh-gateway"):
        service.check_place(Path(place))


def test_a_step_that_fails_gives_its_cause():
    with pytest.raises(GatewayError, match=r"no space$"):
        service._call("sh", "-c", "echo no space >&2; exit 1")
    with pytest.raises(GatewayError, match="needs a Linux with systemd"):
        service._call("no-such-systemctl")


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze; make test-vm checks it too")
def test_the_unit_is_sandboxed():
    command = ["systemd-analyze", "security", "--offline=true", ROOT / "systemd/soh-gateway.service"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert float(re.search(r"Overall exposure level.*: ([\d.]+)", report)[1]) <= 2.0
