"""What a broker lets a user do. MQTT 5 is tried first, since only there does a broker say that it refuses a message."""

import contextlib
import secrets
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion

from streamopt.errors import RefusalError
from streamopt.live.mqtt.address import Broker

ANSWER_TIME, ECHO_TIME = 3.0, 1.5  # seconds


class Access(NamedTuple):
    """None stands for what the broker does not tell. A broker may also grant a subscription and deliver nothing."""

    refused_reads: list[str]
    write: bool | None
    retain: bool | None
    qos1: bool | None


def try_access(broker: Broker, reads: list[str], topic: str, payload: str, scratch: str) -> Access:
    """Subscribe to `reads`, and publish `payload` once on `topic`, not retained.

    If the broker speaks only MQTT 3.1.1, a word is retained on `scratch` and cleared at once.
    """
    for version in (MQTTv5, MQTTv311):
        with contextlib.closing(_Trial(broker, version)) as trial:
            if trial.connect():
                return trial.run(reads, topic, payload, scratch)
    raise RefusalError(f"{broker} did not accept a second connection. Check its limit on connections.")


def lacking(broker: Broker) -> list[str]:
    """What the service needs and the broker says that it has not, each with its use and its remedy."""
    with contextlib.closing(_Trial(broker, MQTTv5)) as trial:
        limits = trial.limits if trial.connect() else None
    needs = {
        "RetainAvailable": "retained messages, which the status needs (in Mosquitto, set `retain_available true`)",
        "MaximumQoS": "QoS 1, which gains, commands and the status need (in Mosquitto, set `max_qos` to 1 or 2)",
    }
    return [need for name, need in needs.items() if not getattr(limits, name, 1)]


class _Trial:
    def __init__(self, broker: Broker, version: Any) -> None:
        self._broker, self._tells = broker, version == MQTTv5
        self._answers: dict[object, Any] = {}
        self._heard: set[tuple[str, bytes, bool]] = set()
        client = self._client = Client(
            CallbackAPIVersion.VERSION2,
            f"streamopt{secrets.token_hex(7)}",
            protocol=version,
            reconnect_on_failure=False,
        )
        if broker.username:
            client.username_pw_set(broker.username, broker.password)
        if broker.tls_context:
            client.tls_set_context(broker.tls_context)
        client.on_connect = lambda _c, _u, _f, code, limits: self._answers.update(connect=(code, limits))
        client.on_subscribe = lambda _c, _u, number, codes, _p: self._answers.update({number: codes})
        client.on_publish = lambda _c, _u, number, code, _p: self._answers.update({number: code})
        client.on_message = lambda _c, _u, m: self._heard.add((m.topic, bytes(m.payload[:1000]), bool(m.retain)))

    def connect(self) -> bool:
        try:
            self._client.connect(self._broker.host, self._broker.port)
        except OSError:
            return False
        answer = self._answer("connect")
        return bool(answer) and not answer[0].is_failure

    @property
    def limits(self) -> Any:
        return self._answers["connect"][1]

    def close(self) -> None:
        self._client.disconnect()

    def run(self, reads: list[str], topic: str, payload: str, scratch: str) -> Access:
        client, limits = self._client, self.limits
        qos = min(1, getattr(limits, "MaximumQoS", 1))
        codes = self._answer(client.subscribe([(each, qos) for each in [*reads, topic]])[1]) or []
        refused = [each for each, code in zip(reads, codes, strict=False) if code.is_failure]
        answer = self._answer(client.publish(topic, payload, qos).mid)
        if self._tells and qos and answer is not None:
            write: bool | None = not answer.is_failure
        else:
            echoed = self._until(lambda: (topic, payload.encode(), False) in self._heard, ECHO_TIME)
            write = True if echoed else None if client.is_connected() else False
        lowered = not qos or any(code.value == 0 for code in codes)
        qos1 = False if lowered else True if self._tells or answer is not None else None
        retain = bool(getattr(limits, "RetainAvailable", 1)) if self._tells else self._retains(scratch, qos)
        return Access(refused, write, retain, qos1)

    def _retains(self, topic: str, qos: int) -> bool | None:
        client, word = self._client, secrets.token_hex(4).encode()
        if not client.is_connected():
            return None
        self._answer(client.subscribe(topic)[1])
        try:
            client.publish(topic, word, qos, retain=True)
            if not self._until(lambda: (topic, word, False) in self._heard or (topic, word, True) in self._heard):
                return None if client.is_connected() else False
            self._answer(client.unsubscribe(topic)[1], 0.1)
            client.subscribe(topic)
            return self._until(lambda: (topic, word, True) in self._heard)
        finally:
            self._answer(client.publish(topic, b"", qos, retain=True).mid)

    def _answer(self, key: object, seconds: float = ANSWER_TIME) -> Any:
        self._until(lambda: key in self._answers, seconds)
        return self._answers.get(key)

    def _until(self, done: Callable[[], bool], seconds: float = ECHO_TIME) -> bool:
        end = time.monotonic() + seconds
        while not done() and time.monotonic() < end and not self._client.loop(0.05):
            pass
        return done()
