"""Home Assistant's core with only its MQTT integration, run by home_assistant.py in Home Assistant's own Python.

Each line of input is null or a service call, as JSON. Each answer has the call's error and all entities, by name.
"""

import asyncio
import json
import sys
from pathlib import Path

from homeassistant import auth, bootstrap, config_entries, core, loader
from homeassistant.exceptions import HomeAssistantError
from homeassistant.setup import async_setup_component


async def main(folder: str, port: str, http_port: str) -> None:
    Path(folder, "configuration.yaml").touch()
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    await async_setup_component(hass, "http", {"http": {"server_host": "127.0.0.1", "server_port": int(http_port)}})
    flow = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
    await hass.config_entries.flow.async_configure(flow["flow_id"], {"broker": "127.0.0.1", "port": int(port)})
    await hass.async_start()
    while line := await asyncio.to_thread(sys.stdin.readline):
        error = None
        try:
            if call := json.loads(line):
                await hass.services.async_call(*call, blocking=True)
        except (HomeAssistantError, ValueError) as refusal:
            error = str(refusal)
        entities = {s.name: {"id": s.entity_id, "state": s.state, **s.attributes} for s in hass.states.async_all()}
        print(json.dumps({"error": error, "entities": entities}, default=str), flush=True)
    await hass.async_stop()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
