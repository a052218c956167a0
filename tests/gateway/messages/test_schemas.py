import runpy
from importlib.resources import files

import pytest
from jsonschema import Draft202012Validator

from soh_gateway import schemas
from soh_gateway.health.capacity_tests import RANGES
from soh_gateway.messages.payloads import gateway_message
from soh_gateway.pipeline.commands import COMMANDS
from support.cli import ROOT
from support.schemas import check_message, validator

MANUAL = runpy.run_path(str(ROOT / "docs/generate.py"))
NAMES = sorted(path.name.removesuffix(".json") for path in files(schemas).iterdir() if path.name.endswith(".json"))


def test_each_topic_has_a_schema_and_each_schema_a_topic():
    assert sorted({topic.schema for topic in schemas.TOPICS}) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_a_schema_is_valid_and_describes_each_field(name):
    Draft202012Validator.check_schema(schemas.load(name))
    assert all(description for _, description in MANUAL["payload_fields"](name))


def test_the_schema_of_commands_has_the_arguments_that_are_taken():
    described = {name: {argument[0] for argument in arguments} for name, _, arguments in MANUAL["command_fields"]()}
    declared = {name: {key.name for key in kind.keys().values()} for name, kind in COMMANDS.items() if kind.over_mqtt}
    assert {name: {"id", "command", *keys} for name, keys in described.items()} == declared
    properties = schemas.load("cmd")["oneOf"][0]["properties"]
    assert {name: (properties[name]["minimum"], properties[name]["maximum"]) for name in RANGES} == RANGES
    calibrate = {"id": "c1", "command": "calibrate", "battery": "traction", "capacity_ah": 101.5}
    assert validator("cmd").is_valid(calibrate)
    assert not validator("cmd").is_valid(calibrate | {"capacity_ah": "101.5"})


@pytest.mark.parametrize("wrong", [{"ok": "yes"}, {"time": "yesterday"}, {"unheard_of": 1}])
def test_the_check_finds_a_wrong_message(wrong):
    reply = gateway_message("van", "reply", 0, {"id": "c1", "ok": True, "error": None})
    check_message(reply.topic, reply.payload)
    with pytest.raises(AssertionError, match="does not fit"):
        check_message(reply.topic, reply.payload | wrong)
