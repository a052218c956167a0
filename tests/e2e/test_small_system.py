"""`run` as on a 32-bit board with a cheap adapter: there is no onnxruntime, and a frame is damaged on its way."""

import os

import pytest

from support.cli import payloads, run
from support.mosquitto import until


def test_the_charge_is_measured_and_both_lacks_are_told(site, broker, tmp_path, capfd):
    (tmp_path / "onnxruntime.py").write_text("raise ImportError")
    cable = site.cables[0]
    site.configure(f'url = "{broker.url}"')
    described = 'nominal_ah = 2\nchemistry = "nmc"\ncells_in_series = 96'
    site.config.write_text(site.config.read_text().replace("nominal_ah = 100", described))
    cable.plug_in()
    messages = broker.start().subscribe()
    site.start(PYTHONPATH=str(tmp_path))
    site.simulate(cable, "--nominal-ah", 2, "--speed", 400, "--soh-percent", 90)
    until(lambda: cable.carried > 60, "the charge to be under way")
    with open(cable.bms, "wb", opener=lambda path, flags: os.open(path, flags | os.O_NOCTTY)) as line:
        line.write(b"t1DB8zz\r")

    (session,) = until(lambda: payloads(messages, "session"))
    assert session["soh_percent"] == pytest.approx(90, abs=8)
    assert session["gaps"] >= 1
    assert any("needs onnxruntime" in entry["reason"] for entry in session["declined"])
    assert "1 frames dropped" in run("status", "--config", site.config).stdout
    assert "needs onnxruntime" in capfd.readouterr().err
