import pytest

from . import guest
from .machine import Machine


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("machine")
    machine = Machine(folder)
    machine.boot()
    try:
        guest.share_source(machine)
        yield machine
    finally:
        machine.cut_power()
        (folder / "disk.img").unlink()
