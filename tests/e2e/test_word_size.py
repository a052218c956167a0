"""32-bit Raspberry Pi OS, whose kernel says `aarch64` on a Pi 4 or 5, and `armv8l` under linux32."""

import platform
import sys
import tomllib

import pytest
from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement

from support.cli import ROOT


def start_build(monkeypatch, machine, bits):
    (hook,) = WheelBuilder(str(ROOT)).get_build_hooks("dist").values()
    with monkeypatch.context() as patched:
        patched.setattr(platform, "machine", lambda: machine)
        patched.setattr(sys, "maxsize", 2 ** (bits - 1) - 1)
        hook.initialize("standard", {})


def test_the_install_stops_with_the_cause_and_the_fix(monkeypatch):
    with pytest.raises(SystemExit, match=r"32-bit system on a 64-bit kernel.*linux32"):
        start_build(monkeypatch, "aarch64", 32)


@pytest.mark.parametrize(
    ("machine", "bits"), [("armv6l", 32), ("armv7l", 32), ("armv8l", 32), ("aarch64", 64), ("x86_64", 64)]
)
def test_other_systems_go_on_and_get_onnxruntime_if_it_exists(monkeypatch, machine, bits):
    start_build(monkeypatch, machine, bits)
    needed = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    (runtime,) = (one for one in needed if one.name == "onnxruntime")
    assert runtime.marker.evaluate({"platform_machine": machine}) == (bits == 64)
