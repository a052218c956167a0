"""All that a release offered is still there. Each has a folder here, which `record.py` wrote from its own code.

Additions pass. The exception is a list named "at most", which holds what a user must give or cope with, such as
required arguments: that list may only shrink.
"""

import json
from pathlib import Path

import pytest

from releases.observed import Installation, declared, in_use
from support.cli import ROOT

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))


def breaks(then, now, path=""):
    """A line for each thing that would break a program written against `then`."""
    if isinstance(then, dict) and isinstance(now, dict):
        for key, inner in then.items():
            if key not in now:
                yield f"{path} {key} is gone"
            elif key == "at most":
                yield from (f"{path} is new in this: {item}" for item in now[key] if item not in inner)
            else:
                yield from breaks(inner, now[key], f"{path} {key}")
    elif isinstance(then, list) and isinstance(now, list):
        yield from (f"{path} has lost {item}" for item in then if item not in now)
    elif then != now:
        yield f"{path} was {then!r}, and is {now!r}"


def check(release, part, now):
    found = list(breaks(json.loads((release / "surface.json").read_text())[part], now, f"{release.name}:"))
    assert not found, "\n".join(found)


def test_names_signatures_commands_keys_schemas_and_codes_remain(tmp_path):
    now = declared(Installation(tmp_path), ROOT)
    assert RELEASES
    for release in RELEASES:
        check(release, "declared", now)


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_a_gateway_goes_on_after_an_upgrade_with_its_data_plugin_topics_routes_and_metrics(release, tmp_path, broker):
    check(release, "in use", in_use(Installation(tmp_path), release, broker))


@pytest.mark.parametrize(
    ("change", "told"),
    [
        ({"--new": {}, "choices": ["a", "b", "c"], "at most": []}, []),
        ({"--seed": {}}, ["run --seed default is gone"]),
        ({"--seed": {"default": 1}}, ["run --seed default was 0, and is 1"]),
        ({"choices": ["a"]}, ["run choices has lost b"]),
        ({"at most": ["requires --out", "requires --new"]}, ["run is new in this: requires --new"]),
    ],
)
def test_only_additions_pass(change, told):
    then = {"--seed": {"default": 0}, "choices": ["a", "b"], "at most": ["requires --out"]}
    assert list(breaks(then, then | change, "run")) == told
