import json
import os
import re
import subprocess

import pytest

from support.cli import ROOT, payloads, replay
from support.mosquitto import until
from support.packs import daily_charges, write_table


def test_discovery_is_opt_in_follows_the_prefixes_and_is_taken_back(site, broker):
    received = broker.start().subscribe("#")
    mqtt = f'url = "{broker.url}"\nprefix = "acme"\nhome_assistant_prefix = "ha"\n'
    site.configure(mqtt + "home_assistant = true", '[[battery]]\nid = "a.b"\nprotocol = "leaf"\nnominal_ah = 2\n')
    site.config.write_text(site.config.read_text() + site.cables[1].table)
    site.start()
    until(lambda: len(received) >= 3 and site.status()["backlog"] == 0)
    site.stop()
    devices = broker.retained("ha/#")
    assert [device["device"]["name"] for device in devices.values()] == ["van traction", "van a.b"]
    assert all(re.fullmatch(r"ha/device/van/\w+/config", topic) for topic in devices)
    entities = [entity for device in devices.values() for entity in device["components"].values()]
    assert len({entity["unique_id"] for entity in entities}) == len(entities)
    assert all(entity[key].startswith("acme/van/") for entity in entities for key in entity if key.endswith("_topic"))

    site.configure(mqtt)
    site.start()
    until(lambda: all((topic, None) in received for topic in devices), "the devices to be removed")


@pytest.mark.slow
def test_home_assistant_itself_shows_a_battery_and_enters_a_test(site, broker, tmp_path):
    if not (python := os.environ.get("HOME_ASSISTANT_PYTHON")):
        pytest.skip("name a Python that has Home Assistant in HOME_ASSISTANT_PYTHON; see docs/home-battery.md")
    received = broker.start().subscribe()
    site.end_after_s = 900
    site.configure(f'url = "{broker.url}"\nhome_assistant = true\ncommands = false')
    table = write_table(tmp_path / "t.csv", daily_charges(range(0, 300, 20)))
    health = payloads(replay(table, "--config", site.config, "--state-dir", tmp_path / "state"), "health")[-1]
    site.start()
    command = [python, "-I", ROOT / "tests/support/home_assistant.py", tmp_path, str(broker.port)]
    with (tmp_path / "hass.log").open("w") as log:
        hass = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, text=True)
    site.processes.append(hass)

    def states(*call):
        print(json.dumps(call), file=hass.stdin, flush=True)
        line = hass.stdout.readline()
        assert line, (tmp_path / "hass.log").read_text()
        return {name.partition(".van_traction_")[2]: state for name, state in json.loads(line).items()}

    def wait_for(**wanted):
        until(lambda: {name: states().get(name, {}).get("state") for name in wanted} == wanted, wanted)

    def restart(settings, entities):
        site.stop()
        wait_for(gateway="off")
        site.configure(f'url = "{broker.url}"\n{settings}')
        site.start()
        until(lambda: len(states()) == entities, f"{entities} entities")

    def enter(capacity_ah):
        states("number", "set_value", {"entity_id": "number.van_traction_measured_capacity", "value": capacity_ah})

    low, high = map(str, health["interval_percent"])
    wait_for(health=str(health["soh_percent"]), health_at_least=low, health_at_most=high, basis="soc_only")
    wait_for(gateway="on", test_requested="on", health_by_the_bms="unknown", capacity=str(health["capacity_ah"]))
    assert until(lambda: states()["test_requested"].get("reason")) == "first_reference"
    assert len(states()) == 10

    restart("home_assistant = true", entities=13)
    until(lambda: broker.publish("soh/van/cmd", "{") or "JSON" in states()["last_command"]["state"], "it to subscribe")
    states("button", "press", {"entity_id": "button.van_traction_dismiss_request"})
    wait_for(test_requested="off", last_command="accepted")
    enter(30)
    until(lambda: "not kWh" in states()["last_command"]["state"])
    enter(75.5)
    wait_for(last_command="accepted", basis="calibrated", last_alert="threshold_crossed")
    health = payloads(received, "health")[-1]
    assert health["soh_percent"] == pytest.approx(75.5, abs=1)
    wait_for(health=str(health["soh_percent"]), end_of_life=health["forecast"]["end_of_life"])
    broker.publish("soh/van/cmd", {"id": "new", "command": "replace", "battery": "traction"})
    wait_for(health="unknown", health_at_least="unknown", end_of_life="unknown", last_alert="pack_replaced")

    restart("home_assistant = true\ncommands = false", entities=10)
    restart("", entities=0)
    assert not re.findall(r"(?:WARNING|ERROR):.*", (tmp_path / "hass.log").read_text())
