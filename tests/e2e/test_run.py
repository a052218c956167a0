"""`run` in its own process, fed by `simulate` in another over slcan, against Mosquitto."""

import socket

import pytest

from soh_gateway.api.times import parse_time
from support.cli import payloads, run
from support.mosquitto import until

# A simulated pack of 2 Ah, charged 400 times as fast, takes about 12 s.
FAST = ("--nominal-ah", 2, "--speed", 400)


def rate(site, nominal_ah):
    site.config.write_text(site.config.read_text().replace("nominal_ah = 100", f"nominal_ah = {nominal_ah}"))


def test_two_packs_from_frames_to_a_fulfilled_request(site, broker):
    first, second = site.cables
    other = f'[[battery]]\nid = "house"\nprotocol = "pylontech"\nnominal_ah = 100\n{second.table}'
    site.configure(f'url = "{broker.url}"', other)
    rate(site, 2)
    first.plug_in()
    second.plug_in()
    messages = broker.start().subscribe()
    site.start()
    until(lambda: all(entry["bus"]["state"] == "silent" for entry in site.status()["batteries"]))
    site.simulate(first, *FAST, "--soh-percent", 90)
    site.simulate(second, *FAST, "--soh-percent", 70, "--protocol", "pylontech", "--cells-in-series", 14)
    until(lambda: "under way since" in run("status", "--config", site.config).stdout, "a charge under way")
    until(lambda: len(payloads(messages, "calibration")) == 2, "a request for each pack")

    healths = {health["battery"]: health for health in payloads(messages, "health")}
    assert len(payloads(messages, "session")) == 2
    assert [healths[name]["soh_percent"] for name in ("traction", "house")] == pytest.approx([90, 70], abs=8)
    assert [entry["bus_alive"] for entry in payloads(messages, "status")[-1]["batteries"]] == [True, True]

    assert "SOH 8" in run("calibrate", "traction", "--capacity-ah", 1.7, "--config", site.config).stdout
    request = f"soh/van/traction/calibration/{healths['traction']['pending_calibrations'][0]}"
    until(lambda: (request, None) in messages, "the request to be cleared")
    site.stop()
    retained = broker.retained()
    assert request not in retained
    assert retained["soh/van/traction/health"]["basis"]["kind"] == "calibrated"
    assert retained["soh/van/status"]["state"] == "offline"
    assert retained["soh/van/status"]["time"] is not None
    # It closed the adapters, set the bit rate and opened them to listen. It sent no frame.
    assert set((first.from_gateway + second.from_gateway).split()) <= {b"C", b"S6", b"V", b"M1", b"L", b"O"}


def test_a_restart_in_mid_charge_with_the_broker_down_and_the_adapter_late(site, broker):
    site.end_after_s = 20
    site.configure(f'url = "{broker.url}"')
    site.start()
    assert until(lambda: site.status()["batteries"][0]["bus"]["error"])
    site.cables[0].plug_in()
    pack = site.simulate(site.cables[0], "--speed", 5)
    before = until(lambda: site.status()["batteries"][0]["charge"], "a charge under way")
    site.stop()
    start_s = pytest.approx(
        parse_time(before["start"]), abs=2
    )  # the date follows the wall clock, which may be adjusted
    assert parse_time(site.status()["batteries"][0]["charge"]["start"]) == start_s
    stopped_ah = site.status()["batteries"][0]["charge"]["charge_ah"]
    site.start()
    until(lambda: site.status()["batteries"][0]["charge"]["charge_ah"] > stopped_ah + 0.2)
    pack.kill()
    until(lambda: site.status()["backlog"] == 3, "the charge to end")
    assert "refused" in site.status()["broker"]["error"]

    site.stop()
    messages = broker.start().subscribe()
    site.start()
    (session,) = until(lambda: payloads(messages, "session"))
    assert (parse_time(session["start"]), session["gaps"]) == (start_s, 1)
    assert session["charge_ah"] > stopped_ah + 0.2


def test_systemd_is_told_and_a_second_daemon_is_refused(site, broker):
    site.configure(f'url = "{broker.url}"')
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0soh-test-{broker.port}")
        systemd.settimeout(60)
        site.start(NOTIFY_SOCKET=f"@soh-test-{broker.port}", WATCHDOG_USEC="400000")
        assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
    assert "in use by another" in run("run", "--config", site.config, status=1, timeout=90).stderr
    site.stop()
