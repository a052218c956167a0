import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from support.cli import ROOT, run
from support.mosquitto import Mosquitto

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
# `make fuzz` chooses this one, with --hypothesis-profile. A failure prints what reproduces it.
settings.register_profile(
    "fuzz",
    settings.get_profile("seeded"),
    derandomize=False,
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", 5_000)),
    print_blob=True,
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real captures, vehicles and cells, which is not part of the project."""
    folder = Path(os.environ.get("SOH_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real data is absent; name its folder in SOH_DATA")
    return folder


@pytest.fixture(scope="session")
def simulated_cells(tmp_path_factory):
    """A training dataset of simulated cells. Do not change it."""
    folder = tmp_path_factory.mktemp("cells")
    run("simulate", "--dataset", folder, "--seed", 1)
    return folder


@pytest.fixture
def broker(tmp_path):
    """A Mosquitto that has a port, and is not started yet."""
    mosquitto = Mosquitto(tmp_path)
    yield mosquitto
    mosquitto.stop()
