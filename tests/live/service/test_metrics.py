import asyncio
import json
import logging
import re
import socket
import sys
import urllib.request
from pathlib import Path

import pytest

from streamopt.errors import InputError
from streamopt.live.loopfile import Loop
from streamopt.live.mqtt.connection import Broker, Link
from streamopt.live.service.metrics import exporting
from streamopt.live.service.serve import serve

NAME = 'o"ven\\ {1}'
LOOP = f"name = {json.dumps(NAME)}\nmode = 'auto'\nsearch.population = 20\ncontroller = {{kp = 2.0, sample_time = 1.0}}"


async def test_the_documented_metrics_follow_a_loop_whatever_its_name(mosquitto, caplog):
    parser = pytest.importorskip("prometheus_client.parser")
    caplog.set_level(logging.INFO, "streamopt")
    broker, root = Broker.parse(mosquitto.url), f"streamopt/{NAME}/"

    def scrape():
        url = re.search(r"http://127\.0\.0\.1:\d+/metrics", caplog.text)[0]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
            families = parser.text_string_to_metric_families(page.read().decode())
        return {sample.name: sample for family in families for sample in family.samples}

    async def reach(state):
        while (found := await asyncio.to_thread(scrape))["streamopt_state"].labels != {"loop": NAME, "state": state}:
            await asyncio.sleep(0.1)
        return found

    up = asyncio.Event()
    async with asyncio.timeout(120), Link(broker, [root + "status"], lambda *_: up.set()) as link:
        service = asyncio.create_task(serve([Loop.parse(LOOP)], broker, metrics_port=0))
        try:
            await up.wait()
            link.publish(root + "telemetry", "{")
            link.publish(root + "telemetry", [{"t": t, "sp": 5, "pv": 5 + t % 3 / 1e4, "op": 40} for t in range(160)])
            link.publish(root + "model", {"num": [2.0], "den": [30, 1], "delay": 5.0})
            link.publish(root + "command", {"action": "apply", "model": 1, "kp": 0.5, "ki": 0.02})
            found = await reach("confirming")
            mosquitto.stop()
            assert (await reach("offline"))["streamopt_broker_connected"].value == 0
        finally:
            service.cancel()
            await asyncio.wait([service])
    counts = {
        "samples_received": 160,
        "samples_handled": 160,
        "samples_refused": 0,
        "messages_rejected": 1,
        "models": 1,
    }
    assert {name: found[f"streamopt_{name}_total"].value for name in counts} == counts
    assert found["streamopt_model_to_front_seconds_count"].value == found["streamopt_broker_connected"].value == 1
    assert found["streamopt_gains_sent_total"].value == caplog.text.count("Sent kp") > 0
    page = (Path(__file__).parents[3] / "docs/reference.md").read_text()
    ours = {re.sub("_(bucket|count|sum|created)$", "", name) for name in found if name.startswith("streamopt_")}
    assert ours == set(re.findall(r"(?m)^\| `(streamopt_\w+)`", page))


def test_a_taken_port_and_a_missing_extra_are_named(monkeypatch):
    pytest.importorskip("prometheus_client")
    taken = socket.create_server(("127.0.0.1", 0))
    with taken, pytest.raises(InputError, match="--metrics-port"), exporting(*taken.getsockname()):
        pass
    monkeypatch.setitem(sys.modules, "prometheus_client", None)
    with pytest.raises(InputError, match=r"install.*prometheus-client"), exporting("127.0.0.1", 0):
        pass
