import pytest

from support.cli import payloads, replay, run

CONFIG = """
[gateway]
id = "van"
state_dir = "{state}"

[mqtt]
url = "mqtt://127.0.0.1:1"

[[battery]]
id = "traction"
protocol = "leaf"
nominal_ah = 115
tracker = "{tracker}"

[battery.can]
interface = "virtual"
channel = "unused"
"""


@pytest.fixture(scope="module")
def simulated_year(tmp_path_factory):
    """A log of monthly charges, a capacity test before the last, and the true SOH at the end."""
    folder = tmp_path_factory.mktemp("year")
    truth = run("simulate", "--out", folder / "pack.log", "--charges", 14, "--every-days", 30).stdout.splitlines()
    time, capacity_ah, _ = truth[-2].split(",")
    (folder / "tests.csv").write_text(f"time,capacity_ah\n{time},{capacity_ah}\n")
    return folder, float(truth[-1].split(",")[2])


@pytest.mark.parametrize("tracker", ["ekf", "particle-filter", "arima", "lstm", "fade-laws"])
def test_replay_publishes_the_chosen_trackers_forecast(tracker, simulated_year, tmp_path):
    folder, soh = simulated_year
    config = tmp_path / "config.toml"
    config.write_text(CONFIG.format(state=tmp_path / "state", tracker=tracker))
    messages = replay(folder / "pack.log", "--config", config, "--calibrations", folder / "tests.csv")
    first, *_, last = payloads(messages, "health")
    assert first["forecast"] is None
    assert last["basis"]["kind"] == "calibrated"
    assert last["soh_percent"] == pytest.approx(soh, abs=1)
    assert last["forecast"]["soh_in_1_year_percent"] == pytest.approx(soh - 6, abs=3)
