import json
import math
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamopt.live.intake.parser import Parser
from streamopt.live.intake.types import Command, Rejected, Sample
from streamopt.live.loopfile import Loop
from streamopt.tuning.model import Model
from streamopt.tuning.preference import Preference

TEXT = 'name = "a"\n[controller]\nkp = 2.0\nsample_time = 1.0\n'
LOOP = Loop.parse(TEXT)
MAPPED = Loop.parse(
    TEXT + '[signals]\npv = {topic = "y", path = "a.0.b", scale = 0.1, offset = 1}\nop = "u"\nmanual = "m"'
)


def send(parser, message, arrival=0.0, leaf="telemetry", retained=False):
    payload = message if isinstance(message, bytes) else json.dumps(message).encode()
    return parser.read(f"streamopt/a/{leaf}", payload, retained, arrival)


def at(t, pv=1.0):
    return {"t": t, "sp": 0, "pv": pv, "op": 2}


def play(times, arrivals=None, t=None):
    """The times, the times of gaps and the counts that come of one message a second."""
    parser = Parser(LOOP, t)
    samples = [s for t, wall in zip(times, arrivals or range(999), strict=False) for s in send(parser, at(t), wall)]
    return [s.t for s in samples], [s.t for s in samples if s.gap], parser.counts


def test_native_fields():
    message = {"t": "1970-01-01T01:00:05+01:00", "sp": 1, "pv": "2.5", "op": 3, "kp": 4, "ki": 5, "manual": True}
    assert send(Parser(LOOP), message) == [Sample(5, 1, 2.5, 3, (4, 5, 0), manual=True)]
    (sample,) = send(Parser(LOOP), {"pv": 1, "op": 2, "kp": 1, "ki": None}, arrival=77.0)
    assert sample.t == 77 and math.isnan(sample.sp) and sample.gains is None


@pytest.mark.parametrize(
    "pv", ["null", "NaN", "nan", "-inf", "Infinity", '"unavailable"', '""', "true", "false", "3.4e38", "9" * 400, "[1]"]
)
def test_a_failed_reading_is_nan(pv):
    parser = Parser(LOOP)
    (sample,) = send(parser, f'{{"t": 1, "sp": 1, "pv": {pv}, "op": 2}}'.encode())
    assert math.isnan(sample.pv) and sample.op == 2 and parser.counts["missing_pv"] == 1


@pytest.mark.parametrize(
    ("leaf", "message", "words"),
    [
        ("telemetry", b" " * 1_100_000, "limit is"),
        ("telemetry", b"[" * 9 + b"]" * 9, "nested"),
        ("telemetry", b"[" * 100_000, "nested"),
        ("telemetry", [0] * 5001, "5000 items"),
        ("telemetry", b"\xff\xfe\xfd", "not JSON"),
        ("telemetry", at(1.7e12), "milliseconds"),
        ("telemetry", at(True), "ISO 8601"),
        ("telemetry", {"Input": 1}, "looks like"),
        ("model", {"num": [1], "den": [1] * 14}, "order 13"),
        ("command", {"action": "explode"}, "action"),
        ("command", {"action": "apply", "kp": "3"}, "kp"),
    ],
    ids=range(11),
)
def test_refusals(leaf, message, words):
    (refusal,) = send(Parser(LOOP), message, leaf=leaf)
    assert isinstance(refusal, Rejected) and words in refusal.reason


def test_one_bad_item_spares_the_rest_of_its_list():
    refusal, *samples = send(Parser(LOOP), [at(0), "x", at(1)])
    assert isinstance(refusal, Rejected) and [s.t for s in samples] == [0, 1]


def test_of_retained_messages_only_a_new_model_counts():
    parser, model = Parser(LOOP), {"num": [2], "den": [3, 1]}
    assert send(parser, at(0), retained=True) == send(parser, {"action": "hold"}, leaf="command", retained=True) == []
    assert send(parser, {"action": "hold"}, leaf="command") == [Command(action="hold")]
    assert send(parser, model, leaf="model", retained=True) == [Model((2,), (3, 1))]
    assert send(parser, model, leaf="model", retained=True) == []


def test_duplicates_and_late_samples_are_dropped():
    assert play([0, 1, 1, 3, 2, 4]) == ([0, 1, 3, 4], [], {"samples": 4, "duplicates": 1, "out_of_order": 1})


def test_a_redelivered_burst_is_no_restart():
    times, gaps, counts = play([*range(10), *range(3, 12)], [*range(10), *[10] * 8, 11])
    assert (times, gaps, counts["duplicates"]) == ([*range(12)], [], 7)


@pytest.mark.parametrize("wild", [1e10, 50, -1e10, 0.5])
@pytest.mark.parametrize("place", [1, 5])
def test_one_wild_timestamp_costs_one_sample(wild, place):
    times, gaps, _ = play([wild if t == place else t for t in range(10)])
    assert [t for t in times if t != wild] == [t for t in range(10) if t != place] and max(times) == 9
    assert not gaps or (wild, place) == (0.5, 1)


def test_a_wild_first_timestamp_does_not_wedge_the_loop():
    times, _, _ = play([1e10, *range(1, 10)])
    assert len(times) == 8 and [b - a for a, b in pairwise(times[1:])] == [1] * 6


@pytest.mark.parametrize(("to", "count"), [(1.7e9, "clock_jumps"), (96_400, "clock_jumps"), (0, "restarts")])
def test_the_loop_keeps_wall_pace_over_a_jump(to, count):
    times, gaps, counts = play([*range(100_000, 100_010), *(to + n for n in range(10))])
    assert times[-1] == pytest.approx(100_019, abs=1) and len(gaps) == counts[count] == 1


def test_a_restart_is_seen_even_if_the_readings_repeat():
    times, gaps, _ = play([*range(20), *range(10)])
    assert (times[-1], gaps) == (29, [22])


def test_an_outage_keeps_the_devices_time():
    stamps = [0, 1, 2, 3, 5000, 5001]
    assert play(stamps, stamps)[:2] == (stamps, [5000])
    assert play([0, 1, 2, 3, 30, 31])[:2] == ([0, 1, 2, 3, 30, 31], [30])


def test_fast_batches_and_slow_reports_keep_the_devices_time():
    parser = Parser(LOOP)
    samples = [s for n in range(5) for s in send(parser, [at(300 * (50 * n + k)) for k in range(50)], n / 4)]
    assert [s.t for s in samples] == [*range(0, 75_000, 300)] and not any(s.gap for s in samples)
    assert parser.interval == 0.25


def test_after_a_restart_of_the_service():
    assert play([60, 61], t=50)[:2] == ([60, 61], [60])
    assert play([0, 1], t=50)[:2] == ([51, 52], [51])


def test_a_stuck_clock_is_reported():
    parser = Parser(LOOP)
    _, refusal = (item for n in range(99) for item in send(parser, at(5, n), n))
    assert "stopped advancing" in refusal.reason


def test_arrival_times_spread_lists_and_skip_bursts():
    parser, item = Parser(LOOP), {"pv": 1, "op": 1}
    assert [s.t for wall in (10, 12) for s in send(parser, [item, item], wall)] == [9, 10, 11, 12]
    assert [len(send(parser, item, wall)) for wall in (20, 20.001, 20.002, 21)] == [1, 0, 0, 1]


def test_mapped_signals_are_missing_and_manual_until_heard():
    parser, payload = Parser(MAPPED), b'{"a": [{"b": 250}]}'
    (first,) = parser.read("y", payload, False, 0)
    assert first.pv == 26 and math.isnan(first.op) and first.manual
    assert parser.read("u", b"7", True, 0) == parser.read("m", b"OFF", True, 0) == []
    (second,) = parser.read("y", payload, False, 1)
    assert second.op == 7 and not second.manual


def test_a_wrong_path_is_reported_once():
    parser = Parser(MAPPED)
    (refusal,) = (item for n in range(3) for item in parser.read("y", b'{"b": 1}', False, n))
    assert "no a.0.b" in refusal.reason and parser.counts["absent"] == 3


@given(st.lists(st.tuples(st.floats(-1e11, 1e11) | st.integers(0, 20), st.floats(0, 99)), min_size=9, max_size=40))
def test_the_clock_only_advances_and_always_recovers(history):
    parser = Parser(LOOP)
    times = [s.t for t, wall in history for s in send(parser, at(t), wall)]
    later = [s.t for n in range(20) for s in send(parser, at(1000 + n, 5), 100 + n)]
    assert all(a < b for a, b in pairwise(times + later)) and len(later) >= 17


keys = st.sampled_from(["t", "pv", "op", "kp", "manual", "num", "den", "delay", "action", "a", "b"])
atoms = st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5) | st.just(10**400)
values = st.recursive(atoms, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner), max_leaves=9)


@given(values.map(lambda value: json.dumps(value).encode()) | st.binary())
def test_any_payload_gives_inputs(payload):
    for parser in (Parser(LOOP), Parser(MAPPED)):
        for topic in parser.topics:
            assert all(
                isinstance(i, Sample | Model | Preference | Command | Rejected)
                for i in parser.read(topic, payload, False, 0)
            )
