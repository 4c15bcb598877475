"""What a person reads of a loop, from the service's messages to the dashboard's history."""

import json
import re

import pytest

from streamopt import Retuner
from streamopt.dashboard.feed import History
from streamopt.tuning.controller import Gains
from streamopt.tuning.forms import Convention
from streamopt.tuning.model import Model
from streamopt.tuning.model_text import change

MODEL = {"num": [1.7], "den": [30, 1], "delay": 5.0}


@pytest.mark.parametrize(
    ("form", "gains", "words"),
    [
        (Convention("esphome", full_scale=100), (8, 0.2, 0), "kp 0.08, ki 0.002, kd 0"),
        (Convention("esphome", full_scale=100, cooling=True), (-8, -0.2, 0), "kp 0.08, ki 0.002, kd 0"),
        (Convention("esphome", full_scale=1, pv_factor=1.8), (0.18, 0, 0), "kp 0.1, ki 0, kd 0"),
        (Convention("logix-dependent", full_scale=100, span=200), (1, 1 / 120, 30), "kc 2, ti 2 min, td 0.5 min"),
        (Convention("pide-independent", full_scale=100, span=100), (1, 0.1, 30), "kp 1, ki 6 per min, kd 0.5 min"),
        (Convention("tasmota", full_scale=100), (20, 0, 0), "pb 5, ti off, td 0 s"),
        (Convention("series"), (1, 1, 1), "parallel kp 1, ki 1, kd 1"),
    ],
)
def test_gains_read_as_the_controller_takes_them(form, gains, words):
    assert form.words(Gains(*gains)) == words


@pytest.mark.parametrize(
    ("new", "words"),
    [
        (Model([2.3], [30.5, 1], 10), "gain 1.7 to 2.3, dead time 5 to 10 s"),
        (Model([1.7], [2700, 903, 1], 5), "lag 30 s to 15 min, second lag 0 to 3 s"),
        (Model([1.71], [30, 1], 5), "gain, lags and dead time each within 5 %"),
        (Model([2], [1, 0]), "to integrating, 2 pv per op per s, no dead time"),
    ],
)
def test_a_change_of_model_names_what_moved(new, words):
    assert change(Model(**MODEL), new).endswith(words)


class Watched:
    """An ESPHome device at kp 0.08, whose op is in %."""

    def __init__(self, sign=1):
        pid = {"form": "esphome", "kp": 0.08, "ki": 0.002, "sample_time": 1.0, "output": [0, 100], "cooling": sign < 0}
        keys = {"name": "a", "mode": "approve", "controller": pid, "search": {"population": 20}}
        self.retuner, self.history, self.t = Retuner(keys | {"guard": {"max_step": 1.5}}), History(), 0
        self.texts, self.status = [], {}
        self.echo({"kp": 8 * sign, "ki": 0.2 * sign, "kd": 0}, 30)
        self.feed("model", MODEL | {"num": [0.04 * sign]})

    def feed(self, leaf, payload):
        messages = self.retuner.feed(leaf, payload)
        for topic, message in messages:
            if topic in ("status", "front", "events"):
                message["wall"] = len(self.texts)
                self.history = self.history.after(topic, json.dumps(message).encode(), False)
                self.texts.append(message.get("text") or message.get("reason", ""))
        self.status = dict(messages).get("status", self.status)
        return [message for topic, message in messages if topic == "events"]

    def echo(self, gains, count=1):
        for self.t in range(self.t + 1, self.t + 1 + count):  # noqa: B020
            self.feed("telemetry", {"t": self.t, "sp": 50, "pv": 50 + self.t % 2 / 100, "op": 25 - self.t % 2} | gains)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_esphome_loop_reads_in_its_own_numbers_through_a_retune_and_back(sign):
    loop = Watched(sign)
    proposal = loop.status["proposal"]
    assert loop.status["in_form"] == pytest.approx({"kp": 0.08, "ki": 0.002, "kd": 0})
    assert (proposal["kp"], proposal["in_form"]["kp"]) == pytest.approx((12 * sign, 0.12))
    assert "factor of 1.5" in proposal["short_because"] and loop.status["rollback"] is None
    assert loop.history.words(loop.history.status.gains.gains) == "kp 0.08, ki 0.002, kd 0"
    gains = {key: proposal[key] for key in ("kp", "ki", "kd")}
    (refusal,) = loop.feed("command", {"action": "approve", "model": 1, "id": 7, **proposal["in_form"]})
    assert refusal["command"] == 7 and "are parallel gains" in refusal["text"]
    loop.texts.remove(refusal["text"])
    (sent,) = loop.feed("command", {"action": "approve", "model": 1, "id": "x", **gains})
    assert sent["command"] == "x" and sent["text"].startswith("Sent kp 0.12, ")
    loop.echo(gains)
    promised = loop.status["rollback"]
    (back,) = loop.feed("command", {"action": "rollback"})
    assert back["gains"] | {"in_form": back["in_form"]} == promised and promised["kp"] == 8 * sign
    assert "command" not in back
    told = " ".join(loop.texts)
    assert {"0.08", "0.12"} <= set(shown := re.findall(r"kp (\S+), ki", told))
    assert all(0 < float(kp) < 0.2 for kp in shown) and "Ms" in told and not re.search(r"\b(ms|num|den)\b", told)


def test_shares_come_only_with_a_change_of_plant():
    loop = Watched()
    loop.feed("preference", {"limits": {"ms": 1.3}})
    assert "The preference is now: Ms at most 1.3." in loop.texts
    assert (loop.status["algorithm"], loop.status["changes"], loop.status["shares"]) == ("srs-plus", 0, {})
    assert not loop.history.looks and not loop.history.responses
    events = loop.feed("model", MODEL | {"num": [0.06], "delay": 10})
    assert events[0]["text"].startswith("Accepted model 2: gain 0.04 to 0.06, dead time 5 to 10 s.")
    (look,), (response,) = loop.history.looks, loop.history.responses
    assert look.changed and look.shift > look.threshold and response.shares == loop.status["shares"]
    assert [(model.gain, model.delay) for model in loop.history.models] == [(0.04, 5), (0.06, 10)]


@pytest.mark.parametrize(("note", "kept"), [("<b>\n\x1b\ud800x", "<b>   x"), ("n" * 5000, "n" * 200), ([1], None)])
def test_no_note_can_stop_a_hold(note, kept):
    retuner = Retuner({"name": "a", "controller": {"kp": 1, "sample_time": 1}})
    last = dict(retuner.feed("command", {"action": "hold", "name": "Ann", "note": note, "id": {}}))
    assert last["status"]["held"] and last["events"].get("note") == kept
    assert last["events"]["text"].startswith("Ann sent hold.")
