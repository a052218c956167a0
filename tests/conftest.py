import json
import os
import signal
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from soh_gateway.store.outbox import Outbox
from support.cli import ROOT, run
from support.mosquitto import Mosquitto
from support.patching import Patch
from support.rig import Launcher, Rig
from support.schemas import check_message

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
    for topic, payload in mosquitto.from_others():
        if payload and "schema" in payload:
            check_message(topic, payload)


@pytest.fixture
def monkeypatch():
    """As pytest's own, but it refuses a patch that would have no effect."""
    with Patch.context() as patch:
        yield patch


@pytest.fixture(autouse=True)
def _messages_fit_their_schemas(monkeypatch):
    """Those made in this process. `replay` and `broker` check those of other processes."""
    add = Outbox.add

    def checked_add(outbox, message):
        if message.payload and "schema" in message.payload:
            check_message(message.topic, json.loads(json.dumps(message.payload)))
        return add(outbox, message)

    monkeypatch.setattr(Outbox, "add", checked_add)


@pytest.fixture(scope="session")
def launcher():
    with closing(Launcher()) as launcher:
        yield launcher


@pytest.fixture
def rig(launcher, tmp_path):
    """A gateway whose daemon is not started yet."""
    rig = Rig(launcher, tmp_path / "rig")
    yield rig
    if rig.pid:
        rig.stop(signal.SIGKILL)
