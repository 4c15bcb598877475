"""`streamopt init` against a real broker, and on through `check` and `run` to a front."""

import json
import os
import pty
import queue
import random
import subprocess
import sys
import threading
from collections import deque

import paho.mqtt.client as mqtt
import pytest

from streamopt.cli import main
from streamopt.live.loopfile import load_loop

COMMAND = [sys.executable, "-m", "streamopt"]


@pytest.fixture
def streamopt(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["streamopt", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return call


@pytest.fixture
def client(mosquitto):
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", mosquitto.port)
    client.loop_start()
    yield client
    client.disconnect()
    client.loop_stop()


@pytest.fixture
def chiller(client):
    """A simulated PI cooler, -20 °C per unit of power with a 40 s lag and a 4 s delay, at 200 times real time."""
    stop = threading.Event()

    def run():
        client.publish("cellar/vat3/cfg", '{"pid": {"Kp": 0.05, "Ki": 0.002, "Kd": 0}}', retain=True)
        rng, y, integral, pipe, t = random.Random(0), 12.0, 0.4, deque([0.4] * 4), 0
        while not stop.wait(0.005):
            t += 1
            sp, pv = 12 + 2 * (t // 250 % 2), round(y + rng.gauss(0, 0.02), 3)
            integral += 0.002 * (pv - sp)
            pipe.append(op := min(max(0.05 * (pv - sp) + integral, 0), 1))
            y += (20 - 20 * pipe.popleft() - y) / 40
            state = {"uptime_ms": 1000 * t, "wort": {"temp": pv, "target": sp}, "glycol": {"duty": round(op, 5)}}
            client.publish("cellar/vat3/live", json.dumps(state))

    thread = threading.Thread(target=run)
    thread.start()
    yield
    stop.set()
    thread.join()


@pytest.mark.usefixtures("chiller")
def test_init_check_and_run_reach_a_front_with_no_line_written_by_hand(streamopt, mosquitto, client):
    status, out, err = streamopt("init", "vat", "--broker", mosquitto.url, "--duration", "1")
    assert (status, err) == (0, "")
    assert "cellar/vat3/live:wort.temp" in out
    assert load_loop("vat.toml").gains[:3] == (-0.05, -0.002, 0)
    status, out, err = streamopt("check", "vat.toml", "--broker", mosquitto.url, "--duration", "2")
    assert status == 0, out + err

    fronts = queue.SimpleQueue()
    client.on_message = lambda _client, _data, message: fronts.put(json.loads(message.payload))
    client.subscribe("streamopt/vat/front")
    with subprocess.Popen([*COMMAND, "run", "vat.toml", "--broker", mosquitto.url]) as service:
        try:
            while not (front := fronts.get(timeout=180))["points"]:
                pass
        finally:
            service.terminate()
    assert front["model"]["num"][-1] / front["model"]["den"][-1] == pytest.approx(-20, rel=0.1)
    assert all(point["kp"] < 0 for point in front["points"])


@pytest.mark.usefixtures("chiller")
def test_rivals_are_asked_at_a_terminal_and_named_without_one(streamopt, mosquitto, client, tmp_path):
    client.publish("cellar/vat4/live", '{"temp": 3, "duty": 0.5, "note": "\\u001b[2J"}', retain=True)
    arguments = ["init", "vat", "--broker", mosquitto.url, "--duration", "0.5"]
    status, out, err = streamopt(*arguments)
    assert status == 2
    assert "--op: one of cellar/vat3/live:glycol.duty, cellar/vat4/live:duty" in err
    assert "\x1b" not in out
    assert not (tmp_path / "vat.toml").exists()

    (tmp_path / "vat.toml").write_text("old")
    ours, theirs = pty.openpty()
    os.write(ours, b"y\n1\n")
    subprocess.run([*COMMAND, *arguments], stdin=theirs, stdout=theirs, check=True, timeout=120)
    os.close(ours)
    os.close(theirs)
    assert load_loop("vat.toml").signals.op.path == ("glycol", "duty")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["old"], "--force"),
        (["../a"], "without /"),
        (["a", "--out", "absent/a.toml"], "--out"),
        (["a", "--duration", "nan"], "--duration"),
        (["a", "--topic", "a/#/b"], "topic filter"),
        (["a", "--gain", "2"], "kp=2.5"),
        (["a", "--output-range", "5"], "0:100"),
        (["a", "--form", "tasmot"], "tasmota"),
        (["old", "--force", "--duration", "0.05"], "No signal was heard"),
    ],
)
def test_a_failure_is_one_message_and_leaves_the_file(streamopt, mosquitto, tmp_path, arguments, cause):
    (tmp_path / "old.toml").write_text("mine")
    status, _, err = streamopt("init", *arguments, "--broker", mosquitto.url)
    assert (status, err.count("\n")) == (2, 1)
    assert cause in err
    assert (tmp_path / "old.toml").read_text() == "mine"
