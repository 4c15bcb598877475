import gc
import json
import logging
import re
import signal
import subprocess
import sys
import threading
import warnings

import pytest

from streamopt import notice
from streamopt.cli import main
from streamopt.cli.live import ready_made
from streamopt.cli.logs import logging_as
from streamopt.plants import loop_file


@pytest.fixture
def streamopt(monkeypatch, capsys):
    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["streamopt", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return call


def start(*arguments):
    command = [sys.executable, "-m", "streamopt", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_list_names_algorithms_plants_and_objectives(streamopt):
    status, out, _ = streamopt("list")
    assert status == 0
    assert {"osd-srs", "heater", "servo", "j1", "ms", "tasmota"} <= {line.split()[0] for line in out.splitlines()}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["demo", "kettle"], "heater"),
        (["demo", "--duration", "0"], "--duration"),
        (["run", "absent.toml"], "absent.toml"),
        (["run", "a.toml", "--username", "me"], "--broker"),
        (["run", "a.toml", "--metrics-address", "127.0.0.1"], "--metrics-port"),
        (["simulate", "heater", "--broker", "mqtt://127.0.0.1", "--ca-file", "ca.pem"], "mqtts://"),
        (["dashboard", "--broker", "mqtts://127.0.0.1", "--ca-file", "absent.pem"], "absent.pem"),
        (["replay", "absent.csv"], "absent.csv"),
        (["replay", "."], "streamopt.db"),
        (["replay", ".", "--pv", "2"], "for logs"),
        (["audit", "absent"], "streamopt.db"),
        (["simulate", "heater", "--broker", "localhost"], "mqtt://HOST"),
        (["dashboard", "--broker", "localhost"], "mqtt://HOST"),
    ],
)
def test_a_bad_argument_is_one_message_and_status_2(streamopt, arguments, cause):
    status, out, err = streamopt(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_start_up_loads_no_heavy_library():
    script = "import sys, streamopt.cli; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"control", "scipy", "streamlit", "numba", "pandas"} & set(loaded)


def test_the_log_prints_text_and_nothing_a_terminal_obeys(capsys):
    with logging_as(as_json=False):
        logging.getLogger("streamopt.live").info("a\x1b[2Jb", extra={"loop": "oven", "t": 12.0})
    assert re.fullmatch(r"oven  \d\d:\d\d:\d\d  t=12 s  a \[2Jb\n", capsys.readouterr().out)


def test_as_json_all_that_run_prints_is_one_object_a_line(streamopt, monkeypatch, tmp_path):
    async def serve(*_, **__):
        logging.getLogger("streamopt.live").info("a\n\x1b", extra={"loop": "oven", "kind": "hold", "t": 12.0})
        notice.compiling.__wrapped__()
        with warnings.catch_warnings(action="always"):
            warnings.warn("two\nlines", stacklevel=1)
        (thread := threading.Thread(target=int, args=["in a thread"])).start()
        thread.join()
        raise ZeroDivisionError("a bug")

    monkeypatch.setattr("streamopt.live.service.serve.serve", serve)
    status, out, err = streamopt("run", str(loop_file("servo")), "--log-format", "json")
    news, trouble = ([json.loads(line) for line in text.splitlines()] for text in (out, err))
    assert all({"time", "level", "loop", "kind", "message"} <= line.keys() for line in news + trouble)
    assert [news[-2][key] for key in ("loop", "kind", "t", "message")] == ["oven", "hold", 12.0, "a\n\x1b"]
    assert news[-1]["message"] == notice.COMPILING and "two\nlines" in trouble[0]["message"]
    assert "in a thread" in trouble[1]["traceback"] and "a bug" in trouble[2]["traceback"] and status == 1
    status, out, err = streamopt("run", str(tmp_path), "--log-format", "json")
    assert (status, out, json.loads(err)["kind"]) == (2, "", "fatal") and "no loop files" in err


def test_run_serves_a_separately_simulated_plant_and_both_stop_on_sigterm():
    with start("run", loop_file("servo")) as service:
        try:
            broker = service.stdout.readline().split()[1]
            with start("simulate", "servo", "--broker", broker) as plant:
                try:
                    assert any(re.match(r"servo  \d\d:\d\d:\d\d  Accepted model", line) for line in service.stdout)
                finally:
                    plant.send_signal(signal.SIGTERM)
                assert plant.communicate(timeout=20)[1] == ""
                assert plant.returncode == 0
        finally:
            service.send_signal(signal.SIGTERM)
        assert "Traceback" not in service.communicate(timeout=20)[1]
        assert service.returncode == 0


def test_refused_credentials_end_a_command_with_status_2(mosquitto, streamopt, monkeypatch, caplog):
    mosquitto.stop()
    mosquitto.start("allow_anonymous false")
    monkeypatch.setenv("STREAMOPT_PASSWORD", "hunter2")
    status, out, err = streamopt("simulate", "heater", "--broker", mosquitto.url, "--username", "me")
    assert status == 2 and "refused the user 'me'" in err
    assert "hunter2" not in out + err + caplog.text


@pytest.mark.parametrize(
    ("setting", "need", "command"),
    [
        ("retain_available false", "retained messages", ["run", str(loop_file("servo"))]),
        ("max_qos 0", "QoS 1", ["run", str(loop_file("servo"))]),
        ("max_qos 0", "QoS 1", ["simulate", "heater"]),
        ("retain_available false", "retained messages", ["dashboard"]),
    ],
)
def test_a_broker_that_lacks_what_is_needed_is_refused_by_name(
    mosquitto, streamopt, monkeypatch, setting, need, command
):
    monkeypatch.setattr("streamopt.cli.broker.HEAD_START", 100)
    mosquitto.stop()
    mosquitto.start(f"allow_anonymous true\n{setting}")
    status, _, err = streamopt(*command, "--broker", mosquitto.url)
    assert (status, err.count("\n")) == (2, 1) and f"does not offer {need}" in err and setting.split()[0] in err


def test_a_refusal_at_start_up_is_one_line_and_leaves_nothing_behind(mosquitto, streamopt, caplog, recwarn):
    run, taken = ["run", str(loop_file("servo"))], str(mosquitto.port)
    faults = [["--state", __file__], ["--metrics-port", taken], ["--scheduler", "no://127.0.0.1"], ["--keep-days", "0"]]
    commands = [
        *(run + fault for fault in faults),
        ["dashboard", "--port", taken],
        ["simulate", "tank", "--speed", "0"],
    ]
    for command in [*([*each, "--broker", mosquitto.url] for each in commands), *commands[:4]]:
        status, _, err = streamopt(*command)
        assert (status, err.count("\n")) == (2, 1), command
    gc.collect()
    assert "Task" not in caplog.text and not [each for each in recwarn if each.category is RuntimeWarning]


def test_a_log_is_replayed_to_a_model_and_a_front_without_sending_gains(streamopt, tmp_path):
    _, device = ready_made("heater")
    rows = [
        ",".join(str(sample[k]) for k in ("t", "sp", "pv", "op")) for sample in (device.step() for _ in range(1400))
    ]
    (tmp_path / "log.csv").write_text("\n".join(["t,sp,a,op", *rows]))
    status, out, _ = streamopt("replay", str(tmp_path / "log.csv"), "--pv", "a", "--json")
    (session,) = json.loads(out)["sessions"]
    kinds = {event["kind"] for event in session["decisions"]}
    assert (status, session["inputs"]) == (0, 1400) and "model_accepted" in kinds and "gains_sent" not in kinds
    model = session["front"]["model"]  # the heater's static gain is 1 / (0.42 + 4 * 8e-10 * 378**3)
    assert model["num"][-1] / model["den"][-1] == pytest.approx(1.69, rel=0.1) and session["front"]["points"]
