"""Announcing a loop to Home Assistant by MQTT discovery. Its entities use the loop's ordinary topics."""

import hashlib
import json
import re
from typing import Any

from streamopt.live.loopfile import Loop
from streamopt.live.mqtt.connection import Link
from streamopt.tuning.controller import Gains

PREFIX = "homeassistant"

Config = dict[str, Any]

# Templates never hold a user's text. A status that is `failed` or `offline` has only a state and a reason.
# Home Assistant reads "None" as an unknown number or choice, and refuses a state of over 255 characters.
_AVAILABLE = "{{ 'offline' if value_json.state == 'offline' else 'online' }}"
_REASON = "{{ {'reason': value_json.reason} | tojson }}"
_HEALTH = (
    "{% if 'findings' in value_json %}"
    "{{ (value_json.trouble or value_json.findings | map(attribute='kind') | join(', ') or 'ok')[:255] }}"
    "{% else %}{{ value_json.state }}{% endif %}"
)
_PROPOSAL = (
    "{% for key, number in (value_json.get('proposal') or {}).get('in_form', {}).items() %}"
    "{{ key }} {{ '%.4g' % number }}{{ '' if loop.last else ', ' }}"
    "{% else %}no proposal{% endfor %}"
)
_GAIN = "{% set x = value_json.get('in_form', {}).get('KEY') %}{{ None if x is none else '%.6g' % x }}"


class Announcer:
    """Keeps one loop's discovery messages up to date. `births` are where Home Assistant says that it has started."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self._root = loop, f"streamopt/{loop.name}/"
        self._prefix = loop.home_assistant.rstrip("/") if isinstance(loop.home_assistant, str) else PREFIX
        # Its birth topic does not move with its discovery prefix, unless that is set too.
        self.births = sorted({f"{PREFIX}/status", f"{self._prefix}/status"}) if loop.home_assistant else []
        # An id has only these characters, and the hash keeps "a b" apart from "a.b".
        letters = re.sub(r"[^A-Za-z0-9]+", "_", loop.name)
        self._id = f"streamopt_{letters}_{hashlib.sha256(loop.name.encode()).hexdigest()[:8]}"
        self._announced = False
        self._proposal: Config | None = None

    def forget(self) -> None:
        """Have the next `announce` send everything."""
        self._announced = False

    def announce(self, link: Link, proposal: Config | None) -> None:
        """Send what has changed, given the `proposal` in the status."""
        if not self._loop.home_assistant or (self._announced and proposal == self._proposal):
            return
        entities = ({} if self._announced else self._entities()) | {("select", "approve"): self._approval(proposal)}
        self._announced, self._proposal = True, proposal
        for (component, key), config in entities.items():
            payload = self._common(key) | config if config else ""  # an empty message removes the entity
            link.publish(f"{self._prefix}/{component}/{self._id}/{key}/config", payload, retain=True)

    def _common(self, key: str) -> Config:
        return {
            "unique_id": f"{self._id}_{key}",
            "device": {"identifiers": [self._id], "name": self._loop.name, "manufacturer": "streamopt"},
            "state_topic": self._root + "status",
            "availability_topic": self._root + "status",
            "availability_template": _AVAILABLE,
        }

    def _entities(self) -> dict[tuple[str, str], Config]:
        sensors = {
            "state": {
                "name": "State",
                "value_template": "{{ value_json.state }}",
                "json_attributes_topic": self._root + "status",
                "json_attributes_template": _REASON,
            },
            "health": {"name": "Health", "value_template": _HEALTH},
            "proposal": {"name": "Proposal", "value_template": _PROPOSAL},
            "event": {
                "name": "Last event",
                "state_topic": self._root + "events",
                "value_template": "{{ value_json.text[:255] }}",
            },
        }
        for key, term in zip("pid", self._loop.convention.form.terms, strict=True):  # a new form keeps the entities
            template = _GAIN.replace("KEY", term.key)
            sensors[key] = {"name": term.key, "unit_of_measurement": term.unit, "value_template": template}
        hold = {
            "name": "Hold",
            "value_template": "{{ value_json.get('held') }}",
            "state_on": "True",
            "state_off": "False",
            "command_topic": self._root + "command",
            "payload_on": _command("hold"),
            "payload_off": _command("resume"),
            "qos": 1,
        }
        return {("sensor", key): config for key, config in sensors.items()} | {("switch", "hold"): hold}

    def _approval(self, proposal: Config | None) -> Config | None:
        """A list whose one option is the proposal.

        A button would approve whatever is proposed when the press arrives. A choice carries the text that the person
        saw, which Home Assistant refuses once it is no longer an option.
        """
        if self._loop.mode == "advise":
            return None
        config = {"name": "Approve", "command_topic": self._root + "command", "value_template": "None", "options": []}
        if not proposal:
            return config
        gains = {name: proposal[name] for name in ("kp", "ki", "kd")}
        return config | {
            "options": [f"{self._loop.convention.words(Gains(**gains), 4)} (model {proposal['model']})"],
            "command_template": _command("approve", model=proposal["model"], **gains),
        }


def _command(action: str, **fields: float) -> str:
    return json.dumps({"action": action, **fields, "name": "Home Assistant"})
