import json
import subprocess
from datetime import UTC, datetime, timedelta

import pytest

from support.cli import PROGRAM, payloads, replay, run
from support.mosquitto import until
from support.packs import write_config


@pytest.fixture(scope="module")
def simulated_year(tmp_path_factory):
    """A log of monthly charges, a capacity test before the last, and the true SOH at the end."""
    folder = tmp_path_factory.mktemp("year")
    options = ("--nominal-ah", 100, "--charges", 14, "--every-days", 30)
    truth = run("simulate", "--out", folder / "pack.log", *options).stdout.splitlines()
    time, capacity_ah, _ = truth[-2].split(",")
    (folder / "tests.csv").write_text(f"time,capacity_ah\n{time},{capacity_ah}\n")
    return folder, float(truth[-1].split(",")[2])


@pytest.mark.parametrize("tracker", ["ekf", "particle-filter", "arima", "lstm", "fade-laws"])
def test_replay_publishes_the_chosen_trackers_forecast(tracker, simulated_year, tmp_path):
    folder, soh = simulated_year
    config = write_config(tmp_path, battery=f'tracker = "{tracker}"')
    messages = replay(folder / "pack.log", "--config", config, "--calibrations", folder / "tests.csv")
    first, *_, last = payloads(messages, "health")
    assert first["forecast"] is None
    assert last["basis"]["kind"] == "calibrated"
    assert last["soh_percent"] == pytest.approx(soh, abs=1)
    assert last["forecast"]["soh_in_1_year_percent"] == pytest.approx(soh - 6, abs=3)


def test_the_daemon_forecasts_from_capacity_tests(tmp_path):
    bus = '[battery.can]\ninterface = "virtual"\nchannel = "unused"'
    config = write_config(tmp_path, battery=f'tracker = "particle-filter"\n{bus}')

    def status():
        return json.loads(run("status", "--config", config, "--json").stdout)

    with subprocess.Popen([PROGRAM, "run", "--config", config]) as daemon:
        try:
            until(lambda: status()["running"], "the daemon to start")
            for years_ago, capacity_ah in (2, 98), (1, 94), (0, 90):
                time = datetime.now(UTC) - timedelta(days=365 * years_ago + 1)
                run("calibrate", "traction", "--capacity-ah", capacity_ah, "--time", time, "--config", config)
            health = status()["batteries"][0]["health"]
        finally:
            daemon.terminate()
    assert health["forecast"]["soh_in_1_year_percent"] == pytest.approx(86, abs=1)
