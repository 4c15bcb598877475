"""Mosquitto on loopback, a client and the service, for the scripts that try other MQTT software."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from paho.mqtt.client import CallbackAPIVersion, Client

EXAMPLES = Path(__file__).parents[2] / "examples"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def until(found: Callable[[], Any], what: str, seconds: float = 120) -> Any:
    end = time.monotonic() + seconds
    while not (result := found()):
        if time.monotonic() > end:
            sys.exit(f"FAILED: waited in vain for {what}")
        time.sleep(0.002)
    return result


def check(passed: object, claim: str) -> None:
    if not passed:
        sys.exit(f"FAILED: {claim}")
    print(f"ok: {claim}", flush=True)


class Rig:
    """`heard` has the last payload on each topic."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self._stack, self.port = stack, free_port()
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.heard: dict[str, bytes] = {}
        config = self.folder / "mosquitto.conf"
        config.write_text(f"listener {self.port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\nlog_dest none")
        self.start(shutil.which("mosquitto", path=os.environ["PATH"] + ":/usr/sbin") or "mosquitto", "-c", config)
        self.client = Client(CallbackAPIVersion.VERSION2)
        self.client.on_connect = lambda client, *_: client.subscribe("#")
        self.client.on_socket_open = lambda _c, _u, s: s.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.client.on_message = lambda _client, _, message: self.heard.update({message.topic: message.payload})
        self.client.connect_async("127.0.0.1", self.port)
        self.client.loop_start()
        stack.callback(self.client.loop_stop)
        until(self.client.is_connected, "Mosquitto")

    def start(self, *command: object, **options: Any) -> subprocess.Popen[bytes]:
        process = self._stack.enter_context(subprocess.Popen(list(map(str, command)), **options))
        self._stack.callback(process.terminate)
        return process

    def serve(self, loop: Path) -> subprocess.Popen[bytes]:
        program = Path(sys.executable).with_name("streamopt")
        return self.start(program, "run", loop, "--broker", f"mqtt://127.0.0.1:{self.port}")

    def say(self, topic: str, payload: object, *, retain: bool = False) -> None:
        self.client.publish(topic, payload if isinstance(payload, str) else json.dumps(payload), retain=retain)

    def last(self, topic: str) -> Any:
        return json.loads(self.heard.get(topic) or "{}")


@contextlib.contextmanager
def running() -> Iterator[Rig]:
    with contextlib.ExitStack() as stack:
        yield Rig(stack)
