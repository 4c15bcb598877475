import json
import math

import pytest

from streamopt.live.intake.types import Sample
from streamopt.live.loopfile import Loop
from streamopt.live.retuner.supervisor import Supervisor
from streamopt.live.store.database import Recorder, writing
from streamopt.live.store.history import SAMPLES, History
from streamopt.tuning.model import Model


def test_the_past_outlives_restarts_and_is_bounded(tmp_path):
    for start in (0, 700):
        with writing(tmp_path) as store:
            for name in ("oven", "other"):
                recorder = Recorder(store, name, "")
                for t in range(start, start + 700):
                    recorder.add(Sample(t, math.nan, len(name), 2.0))
                event = {"t": start, "kind": "hold", "text": name}
                recorder.commit(event=(1, event), audit=("sent", {"t": start, "reason": name}))
    with writing(tmp_path) as store:
        past = json.loads(dict(History(store, "oven").due(0.0))["history"])
    assert past["samples"] == [[t, None, 4, 2] for t in range(1400 - SAMPLES, 1400)]
    assert [(event["t"], event["text"]) for event in past["events"]] == [(0, "oven"), (700, "oven")]
    assert [(row["t"], row["reason"]) for row in past["audit"]] == [(0, "oven"), (700, "oven")]


def test_messages_are_rationed_and_no_sample_is_left_out():
    with writing(None) as store:
        history, sent = History(store, "oven"), []
    for tick in range(240):
        history.add_sample(Sample(tick, 1.0, math.nan, 2.0))
        sent += history.due(tick / 4)
    trends = [json.loads(payload)["samples"] for leaf, payload in sent if leaf == "trend"]
    times = [row[0] for rows in trends for row in rows]
    assert times == list(range(len(times))) and len(times) > 225
    assert (len(trends), len(sent) - len(trends)) == (24, 3)


def test_a_fleet_has_fewer_messages_and_the_same_samples():
    with writing(None) as store:
        history, sent = History(store, "oven"), []
    for t in range(1201):
        history.add_sample(Sample(t, 1.0, 3.0, 2.0))
        sent += [(leaf, [row[0] for row in json.loads(text)["samples"]]) for leaf, text in history.due(t, pace=20)]
    trends, histories = ([times for leaf, times in sent if leaf == wanted] for wanted in ("trend", "history"))
    assert len(trends) == 121 and [t for times in trends for t in times] == list(range(1201))
    assert len(histories) == 4 and histories[-1] == list(range(1201 - SAMPLES, 1201))


async def test_status_scores_the_gains_in_use_on_each_model():
    last = {}
    loop = Loop.parse('name = "a"\npv_unit = "°C"\n[controller]\nkp = 0.2\nki = 0.01\nsample_time = 1.0')
    supervisor = Supervisor(loop, lambda leaf, payload: last.update({leaf: json.dumps(payload, allow_nan=False)}))
    await supervisor.handle(Model([2], [30, 1], 5))
    status = json.loads(last["status"])
    assert status["scores"]["load_iae"] == pytest.approx(1 / 0.01, rel=0.05)  # ∫e = 1 / ki
    assert 0.5 < status["improvement"] < 1 and status["units"]["pv"] == "°C"
    await supervisor.handle(Model([200], [30, 1], 5))
    status = json.loads(last["status"])
    assert status["scores"] == {} and "unstable" in status["fault"]
