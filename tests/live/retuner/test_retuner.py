import json
from datetime import UTC, datetime

import numpy as np
import pytest

from streamopt import InputError, Retuner

KEYS = {"name": "oven", "mode": "auto", "controller": {"kp": 0.5, "ki": 0.01, "sample_time": 1.0, "output": [0, 100]}}
MODEL = {"num": [2.0], "den": [30, 1], "delay": 5.0}


def session(retuner, times=range(30)):
    readings = [{"t": t, "sp": 50, "pv": 50 + k % 2 / 100, "op": 25 - k % 2 / 200} for k, t in enumerate(times)]
    return [m for reading in readings for m in retuner.feed("telemetry", reading)] + retuner.feed("model", MODEL)


def test_a_file_and_its_keys_give_the_same_finished_work(tmp_path):
    text = 'name = "oven"\nmode = "auto"\ncontroller = {kp = 0.5, ki = 0.01, sample_time = 1.0, output = [0, 100]}'
    (tmp_path / "oven.toml").write_text(text)
    messages = session(Retuner(KEYS))
    assert messages == session(Retuner(tmp_path / "oven.toml")) == session(Retuner(str(tmp_path / "oven.toml")))
    last = dict(messages)
    assert last["front"]["converged"] and last["gains"]["kp"] > 0.5 and last["status"]["state"] == "confirming"
    assert json.loads(json.dumps(last, allow_nan=False)) == last


async def test_it_works_inside_a_running_event_loop():
    assert "gains" in dict(session(Retuner(KEYS)))


def test_a_hold_keeps_gains_back():
    retuner = Retuner(KEYS)
    retuner.feed("command", '{"action": "hold"}')
    assert "gains" not in dict(session(retuner))


def test_an_outage_stays_in_the_loops_time_and_a_wild_time_does_not():
    times = [*range(10), 10**9, *range(10, 20), *range(5000, 5030)]
    assert dict(session(Retuner(KEYS), times))["status"]["t"] == 5029


def test_numpy_numbers_and_dates_are_readings():
    retuner, moment = Retuner(KEYS), datetime(2026, 1, 1, tzinfo=UTC)
    messages = retuner.feed("telemetry", {"t": moment, "sp": np.int64(50), "pv": np.float32(49), "op": np.nan})
    assert dict(messages)["status"]["t"] == moment.timestamp()


def test_bad_input_is_named():
    with pytest.raises(InputError, match="sample_time"):
        Retuner({"name": "oven", "controller": {"kp": 1.0}})
    with pytest.raises(InputError, match="path"):
        Retuner(3)
    with pytest.raises(InputError, match="telemetry"):
        Retuner(KEYS).feed("telemtry", {})
    with pytest.raises(InputError, match="JSON"):
        Retuner(KEYS).feed("telemetry", {"pv": object()})
    assert dict(Retuner(KEYS).feed("telemetry", {"pv": 1}))["events"]["kind"] == "message_rejected"
