"""`streamopt.Retuner`: a live loop without a broker."""

import json
import math
import os
import time
from collections.abc import Mapping
from typing import Any

from streamopt.errors import InputError, unknown
from streamopt.live.intake import payloads
from streamopt.live.intake.missing import Missing, with_missing
from streamopt.live.intake.parser import Parser
from streamopt.live.loopfile import Loop, load_loop
from streamopt.live.mqtt.encoding import encode
from streamopt.live.retuner.jobs import complete
from streamopt.live.retuner.supervisor import Supervisor


class Retuner:
    """One loop, fed by its caller. `loop` is a loop file's path, or its keys as a dict.

    It runs the service's own parser and supervisor, so the leaves and payloads are those of MQTT.
    """

    def __init__(self, loop: str | os.PathLike[str] | Mapping[str, Any] | Loop) -> None:
        if isinstance(loop, Mapping):
            loop = Loop.from_keys(dict(loop))
        elif isinstance(loop, str | os.PathLike):
            loop = load_loop(os.fspath(loop))
        elif not isinstance(loop, Loop):
            raise InputError(f"Give a loop file's path, or its keys as a dict, not {type(loop).__name__}.")
        self._parser = Parser(loop)
        self._topics = {topic.removeprefix(f"streamopt/{loop.name}/"): topic for topic in self._parser.topics}
        self._published: list[tuple[str, dict[str, Any]]] = []
        self._stamp: float | None = None
        self._status: dict[str, Any] = {}
        self._missing: list[Missing] = []
        self._supervisor = Supervisor(loop, self._publish)
        complete(self._supervisor.start())

    def feed(self, leaf: str, payload: Any) -> list[tuple[str, dict[str, Any]]]:
        """Take one message, do all the work that it causes, and return the (leaf, payload) messages that come of it.

        `leaf` is "telemetry", "model", "preference" or "command", or a whole topic of the loop file's [signals].
        `payload` is what its JSON would hold, or that JSON itself. An unusable one gives a `message_rejected` event.
        """
        if leaf not in self._topics:
            raise unknown("leaf", str(leaf), self._topics)
        for item in self._parser.read(self._topics[leaf], _as_bytes(payload), False, self._arrival(payload)):
            complete(self._supervisor.handle(item))
        if self._parser.missing() != self._missing:
            self._publish("status", self._status)
        published, self._published = self._published, []
        return published

    def _publish(self, leaf: str, payload: dict[str, Any]) -> None:
        if leaf == "status":
            self._status, self._missing = payload, self._parser.missing()
            payload = with_missing(payload, self._missing)
        self._published.append((leaf, json.loads(encode(payload))))  # a copy, which the caller may change

    def _arrival(self, payload: Any) -> float:
        """The wall clock for readings without a time. Others arrive at the time of those before them.

        So the same readings give the same run at any speed, and one wild time still cannot vouch for itself.
        """
        last = payload[-1] if isinstance(payload, list) and payload else payload
        try:
            stamp = payloads.sample(last).t
        except InputError:
            stamp = math.nan
        if math.isnan(stamp):
            return time.time()
        before, self._stamp = self._stamp, stamp
        return stamp if before is None else before


def _as_bytes(payload: Any) -> bytes:
    if isinstance(payload, bytes):
        return payload
    try:
        return (payload if isinstance(payload, str) else json.dumps(payload, default=_plain)).encode()
    except (TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(
            f"The payload cannot be written as JSON ({error}). Use dicts, lists, numbers and text."
        ) from None


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, and dates, as JSON has them."""
    return value.isoformat() if hasattr(value, "isoformat") else value.tolist()
