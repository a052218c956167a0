"""The life of one installed gateway, under real systemd and SocketCAN. Each test goes on from the one before.

can0 and can1 are emulated cards on one bus, with the kernel's real driver. The packs are simulated.
"""

import json
import re

import pytest

from soh_gateway.api.times import parse_time
from support.cli import payloads

from .guest import CONFIG, PYTHON, glance, readme_commands, status, wait
from .machine import HERE

pytestmark = [pytest.mark.slow, pytest.mark.timeout(7200)]

CARD = "$(ls /sys/bus/pci/drivers/kvaser_pci | grep -m1 0000)"


def battery(machine, name):
    return next(entry for entry in glance(machine)["batteries"] if entry["battery"] == name)


def until(machine, name, condition):
    """The battery's status, once a condition on it holds."""
    for _ in range(30):
        if condition(entry := battery(machine, name)):
            return entry
        machine.run("sleep 3")
    pytest.fail(f"{entry}\n{machine.run('journalctl -n 40 -u soh-* -u pack')}")


def bus(machine, name, state):
    return until(machine, name, lambda entry: entry["bus"]["state"] == state)["bus"]


def charging(machine, name, seconds):
    return until(machine, name, lambda entry: entry["charge"] and entry["charge"]["duration_s"] >= seconds)["charge"]


def sessions(machine, name, count):
    """Those published since the boot, once there are so many."""
    wait(machine, f"(($(grep -c ^soh/van/{name}/session /run/messages) >= {count}))")
    lines = machine.run(f"grep ^soh/van/{name}/session /run/messages").splitlines()
    found = payloads([(topic, json.loads(text)) for topic, text in (line.split(" ", 1) for line in lines)], "session")
    return list({session["session"]: session for session in found}.values())


def start_pack(machine, options):
    machine.run(f"systemd-run --quiet --collect --unit pack soh-gateway simulate --charges 1 --speed 8 {options}")


def unit(machine, name):
    return machine.run(f"systemctl show --value --property {name} soh-gateway")


def duration_s(session):
    return parse_time(session["end"]) - parse_time(session["start"])


def test_the_readme_installs_a_service_that_only_listens(machine):
    machine.run("rm /etc/modprobe.d/vm.conf; modprobe kvaser_pci")
    for command in readme_commands():
        machine.run(f"cd source; {command}")
    assert bus(machine, "traction", "silent")["error"] is None
    assert machine.run(f"ps -o user:20= -p {unit(machine, 'MainPID')}") == "soh-gateway"
    link = machine.run("ip -details link show can0")
    assert all(word in link for word in ("LISTEN-ONLY", "bitrate 500000", "restart-ms 1000"))


def test_the_unit_is_sound_and_sandboxed(machine):
    assert machine.run("systemd-analyze verify soh-gateway.service soh-can@can0.service") == ""
    report = machine.run("systemd-analyze security soh-gateway")
    assert float(re.search(r"Overall exposure level.*: ([\d.]+)", report)[1]) <= 2.0


def test_an_interface_that_is_missing_at_the_start_is_picked_up(machine):
    machine.run((HERE / "site.sh").read_text())
    assert bus(machine, "virtual", "failed")["error"] == "there is no such interface"
    assert "no such interface" in machine.run("journalctl -u soh-gateway --priority warning..warning")
    machine.run("ip link add vcan0 up type vcan")
    bus(machine, "virtual", "silent")


def test_a_charge_on_vcan_meets_a_model_and_reaches_the_broker_over_tls(machine):
    truth = machine.run("soh-gateway simulate --channel vcan0 --charges 1 --nominal-ah 5 --speed 100")
    (session,) = sessions(machine, "virtual", 1)
    assert session["soh_percent"] == pytest.approx(float(truth.split(",")[-1]), abs=5)
    assert session["gaps"] == 0
    answers = {entry["estimator"]: entry.get("code") for entry in session["estimates"] + session["declined"]}
    assert any(name.startswith("any-window") for name in answers)
    assert not {"model_unusable", "plugin_error", "plugin_timeout"} & set(answers.values())
    machine.run("soh-gateway calibrate virtual --capacity-ah 4.8")
    wait(machine, "grep ^soh/van/virtual/health.*calibrated /run/messages")


def test_the_page_is_served_from_the_sandbox(machine):
    page = "import urllib.request; print(urllib.request.urlopen('http://127.0.0.1:8080/').read().decode())"
    assert "virtual" in machine.run(f'{PYTHON} -c "{page}"')


def test_a_serial_adapter_works_in_the_sandbox(machine):
    start_pack(machine, "--interface slcan --channel /dev/ttyS2")
    assert charging(machine, "serial", 5)["charge_ah"] > 0
    machine.run("systemctl stop pack")


def test_a_recreated_interface_leaves_a_marked_gap_in_one_charge(machine):
    plug_in = "ip link add vcan0 up type vcan; cangw -A -s pack -d vcan0 -e"
    machine.run(f"modprobe can-gw; ip link del vcan0; ip link add pack up type vcan; {plug_in}")
    start_pack(machine, "--channel pack --nominal-ah 5")
    before = charging(machine, "virtual", 12)
    # Too short a silence to be a gap by itself.
    machine.run(f"ip link del vcan0; sleep 1; {plug_in}")
    assert charging(machine, "virtual", before["duration_s"] + 15)["start"] == before["start"]
    machine.run("systemctl stop pack")
    assert sessions(machine, "virtual", 2)[1]["gaps"] == 1


def test_frames_that_the_kernel_drops_are_counted(machine):
    assert battery(machine, "virtual")["bus"]["dropped_frames"] == 0
    flood, pid = "cangen vcan0 -I 1DB -L 8 -D 00 -g 0 -p 10", unit(machine, "MainPID")
    machine.run(f"kill -STOP {pid}; {flood} -n 50000; kill -CONT {pid}; sleep 8; {flood} -n 1")
    assert 0 < until(machine, "virtual", lambda entry: entry["bus"]["dropped_frames"])["bus"]["dropped_frames"] < 34000


def test_a_controller_that_stays_bus_off_is_reported_and_set_up_again(machine):
    """No emulated controller goes bus-off. A vxcan whose peer is down shows the same: it is up, without a carrier."""
    machine.run("ip link del vcan0; ip link add vcan0 type vxcan peer name far; ip link set vcan0 up")
    until(machine, "virtual", lambda entry: entry["bus"]["error"] == "the controller is bus-off")
    no_bit_rate = "[Service]\nExecStartPre=\nExecStartPre=ip link set %I up\n"
    machine.write("/etc/systemd/system/soh-can@vcan0.service.d/virtual.conf", no_bit_rate)
    machine.run("systemctl daemon-reload; systemctl start soh-can@vcan0")
    wait(machine, "journalctl -u soh-can@vcan0 | grep 'restart counter is at 1'")
    wait(machine, "ip link set far up && cansend far 1DB#00")
    until(machine, "virtual", lambda entry: entry["bus"]["state"] != "failed")
    machine.run("systemctl stop soh-can@vcan0")


def test_a_replugged_card_is_set_up_again_and_doctor_shares_it(machine):
    machine.run("ip link set can1 up type can bitrate 500000")
    start_pack(machine, "--channel can1")
    before = charging(machine, "card", 12)
    machine.run(f"card={CARD}; cd /sys/bus/pci/drivers/kvaser_pci; echo $card >unbind; sleep 3; echo $card >bind")
    assert charging(machine, "card", before["duration_s"] + 15)["start"] == before["start"]
    machine.run("soh-gateway doctor --channel can0 --seconds 4 --nominal-ah 115 --write-config found.toml")
    assert 'protocol = "leaf"' in machine.run("cat found.toml")


def test_the_watchdog_restarts_a_stalled_daemon(machine):
    assert unit(machine, "NRestarts") == "0"
    machine.run(f"kill -STOP {unit(machine, 'MainPID')}")
    wait(machine, "systemctl show soh-gateway -p NRestarts -p ActiveState | xargs | grep 'NRestarts=1.*=active'")
    assert "Watchdog timeout" in machine.run("journalctl -u soh-gateway")
    bus(machine, "card", "alive")
    assert sessions(machine, "card", 1)[0]["charge_ah"] > 0


def test_a_reboot_loses_nothing_of_a_charge(machine):
    charge = charging(machine, "card", 15)
    machine.reboot()
    assert duration_s(sessions(machine, "card", 1)[-1]) >= charge["duration_s"] - 1
    bus(machine, "card", "silent")


def test_a_power_cut_in_mid_charge_loses_at_most_30_seconds(machine):
    before = {entry["battery"]: entry for entry in status(machine)["batteries"]}
    machine.run("ip link set can1 up type can bitrate 500000")
    start_pack(machine, "--channel can1")
    charge = charging(machine, "card", 45)
    machine.cut_power()
    machine.boot()
    session = sessions(machine, "card", 1)[-1]
    assert duration_s(session) >= charge["duration_s"] - 30
    assert session["charge_ah"] / duration_s(session) == pytest.approx(charge["current_a"] / 3600, rel=0.1)
    assert battery(machine, "card")["charges"] == before["card"]["charges"] + 1
    assert battery(machine, "virtual")["health"]["capacity_ah"] == before["virtual"]["health"]["capacity_ah"]
    machine.run("systemctl stop soh-gateway")
    assert unit(machine, "Result") == "success"
    check = "import sqlite3, sys; print(*sqlite3.connect(sys.argv[1]).execute('pragma integrity_check').fetchone())"
    assert machine.run(f'sudo -u soh-gateway {PYTHON} -c "{check}" /var/lib/soh-gateway/gateway.db') == "ok"


def test_what_root_enters_while_it_is_stopped_is_sent_later(machine):
    machine.run("soh-gateway calibrate card --capacity-ah 109; systemctl start soh-gateway")
    wait(machine, "grep ^soh/van/card/health.*calibrated /run/messages")


def test_an_upgrade_an_uninstall_and_the_install_script_keep_the_record(machine):
    def kept():
        return machine.run(f"cat {CONFIG}"), [entry["charges"] for entry in status(machine)["batteries"]]

    before, pid = kept(), unit(machine, "MainPID")
    machine.run("soh-gateway install")
    assert (kept(), unit(machine, "ActiveState")) == (before, "active")
    assert unit(machine, "MainPID") != pid
    machine.run("soh-gateway uninstall; /opt/soh-gateway/bin/soh-gateway uninstall")
    assert machine.run("find /etc /usr/local -name '*soh-*' -not -type d; pgrep -u soh-gateway || true") == ""
    assert "state DOWN" in machine.run("ip link show can0")
    machine.run("source/systemd/install.sh; systemctl enable --now soh-can@can0 soh-gateway")
    assert kept() == before


def test_without_onnxruntime_it_runs_says_so_and_polls_if_told_to(machine):
    machine.run(f"""
        {PYTHON} -m pip uninstall --quiet --yes onnxruntime
        sed -i '/^chemistry/a poll = {{}}' {CONFIG}
        ip link add vcan0 up type vcan
        systemctl restart soh-gateway
        timeout 100 candump -n 1 vcan0,79B:7FF
    """)
    assert "needs onnxruntime" in machine.run("journalctl -u soh-gateway --priority warning")
    assert battery(machine, "virtual")["health"]["soh_percent"] > 0
