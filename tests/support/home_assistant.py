"""Runs Home Assistant's core with its MQTT integration, under Home Assistant's own Python: FOLDER BROKER_PORT.

For each line of input, a JSON list of a service's domain, name and data or an empty one, it prints all states.
"""

import asyncio
import json
import logging
import sys
from pathlib import Path

from homeassistant import auth, bootstrap, config_entries, core, loader
from homeassistant.setup import async_setup_component


async def main(folder, port):
    logging.basicConfig(level=logging.WARNING)
    Path(folder, "configuration.yaml").touch()
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    hass.config.components |= {"http", "file_upload"}  # so that it opens no port
    assert await async_setup_component(hass, "mqtt", {})
    await hass.async_start()
    flow = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
    settings = {"broker": "127.0.0.1", "port": int(port), "other_settings": {"set_client_cert": False}}
    settings["other_settings"] |= {"set_ca_cert": "off"}
    flow = await hass.config_entries.flow.async_configure(flow["flow_id"], settings)
    assert flow["type"] == "create_entry", flow
    while line := await asyncio.to_thread(sys.stdin.readline):
        if call := json.loads(line):
            await hass.services.async_call(*call, blocking=True)
        states = {state.entity_id: {**state.attributes, "state": state.state} for state in hass.states.async_all()}
        print(json.dumps(states), flush=True)
    await hass.async_stop()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
