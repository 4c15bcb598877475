"""The flow and the YAML agree with their loop files. Scripts in benchmarks/interop/ try the real software."""

import json
import re
from pathlib import Path

from streamopt.live.loopfile import load_loop

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_node_red_flow_matches_its_loop_file_and_lets_no_gains_wait_at_the_broker():
    loop = load_loop(EXAMPLES / "node-red.toml")
    nodes = {node["id"]: node for node in json.loads((EXAMPLES / "node-red-flow.json").read_text())}
    assert {to for node in nodes.values() for port in node.get("wires", []) for to in port} <= nodes.keys()
    assert {source.topic for source in loop.signals.sources.values()} == {nodes["mash-state"]["topic"]}
    assert (nodes["mash-tuning"]["topic"], nodes["mash-tuning"]["qos"]) == (loop.send.topic, "0")
    assert nodes["mash-broker"]["cleansession"] and nodes["mash-pid"]["smooth_factor"] == loop.controller.filter_ratio
    first = {key: float(x) for key, x in re.findall(r"(\w+): ([\d.]+)", nodes["mash-check"]["initialize"])}
    assert loop.convention.to_parallel(first)[:3] == loop.gains[:3]


def test_the_esphome_node_matches_its_loop_file():
    loop, text = load_loop(EXAMPLES / "esphome.toml"), (EXAMPLES / "esphome.yaml").read_text()
    node, *names = (name.lower().replace(" ", "_") for name in re.findall(r" name: (.+)", text))
    assert {tuple(s.topic.split("/")[:3:2]) for s in loop.signals.sources.values()} == {(node, name) for name in names}
    assert f"topic: {loop.send.topic} " in text and f"update_interval: {loop.controller.sample_time:g}s" in text
    assert text.count(f"accuracy_decimals: {loop.send.decimals}") == 3
    first = {key: float(x) for key, x in re.findall(r" (k[pid]): ([\d.]+)", text)}
    assert loop.convention.to_parallel(first)[:3] == loop.gains[:3]
