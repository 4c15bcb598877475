import asyncio
import json

from streamopt.live.intake.parser import SLICE, Parser
from streamopt.live.intake.types import Command, Rejected, Sample
from streamopt.live.loopfile import Loop
from streamopt.live.service import queue as queue_module
from streamopt.live.service.queue import InputQueue
from streamopt.live.service.time_slices import TimeSlices
from streamopt.live.store.database import Recorder, writing
from streamopt.tuning.model import Model

OVEN = Loop.parse('name = "oven"\ncontroller = {kp = 2.0, sample_time = 1.0}')
TELEMETRY, COMMAND = "streamopt/oven/telemetry", "streamopt/oven/command"


HOLD = Command(action="hold")


def sample(t):
    return Sample(float(t), 50.0, 49.0, 40.0)


def model(gain):
    return Model((gain,), (30, 1), 5.0)


def readings(start, stop):
    return json.dumps([{"t": t, "pv": 50, "op": 40} for t in range(start, stop)]).encode()


async def turns(queue, got):
    """How many inputs came in each turn of the event loop, up to the hold."""
    reading, counts = asyncio.create_task(queue.parse_backlog()), []
    while queue.hold_waits:
        before = len(got)
        await asyncio.sleep(0)
        counts.append(len(got) - before)
    reading.cancel()
    return counts


async def test_a_long_list_is_read_in_slices_and_nothing_overtakes_it(monkeypatch):
    monkeypatch.setattr("streamopt.live.service.time_slices.TIME_SLICE", 0.0)
    got = []
    queue = InputQueue(Parser(OVEN), got.extend, TimeSlices("oven", set()))
    for start, stop in [(0, 1), (1, 5001), (5001, 5002)]:
        queue.receive(TELEMETRY, readings(start, stop), False)
    queue.receive(COMMAND, b'{"action": "hold"}', False)
    assert (len(got), queue.hold_waits) == (1, 1)
    assert max(await turns(queue, got)) == SLICE
    assert got.pop() == Command(action="hold") and [sample.t for sample in got] == list(range(5002))


def test_a_loop_rests_only_while_another_is_busy():
    assert [TimeSlices("oven", busy).rest() > 0 for busy in (set(), {"oven"}, {"kiln"})] == [False, False, True]


async def test_a_full_queue_counts_what_it_drops_and_still_takes_a_hold(monkeypatch):
    monkeypatch.setattr(queue_module, "ROOM", 9000)
    got = []
    queue = InputQueue(Parser(OVEN), got.extend, TimeSlices("oven", set()))
    for start in range(0, 1000, 100):
        queue.receive(TELEMETRY, readings(start, start + 100), False)
    assert queue.refused == 8
    for _ in range(100):
        queue.receive(COMMAND, b'{"action": "resume"}', False)
    queue.receive(COMMAND, b'{"action": "hold"}', False)
    await turns(queue, got)
    assert got[-1] == Command(action="hold") and len(got) == 200 + (100 - (queue.refused - 8)) + 1 < 300


async def through_queue(items):
    """What the supervisor would get, which must be what the store gives a replay."""
    with writing(None) as store:
        recorder = Recorder(store, "a", "")
        queue, got = InputQueue(Parser(OVEN), print, TimeSlices("oven", set())), []
        queue.start_session(recorder)
        for item in items:
            if item is None:
                got += [await queue.get() for _ in range(len(queue))]
            else:
                queue.put(item)
        recorder.commit()
        assert got == list(store.inputs(1))
        return [item for _, item in got]


async def test_a_burst_of_models_merges_but_not_across_a_command():
    got = await through_queue([model(1), sample(0), model(2), HOLD, model(3), model(4), None, model(5), None])
    assert got == [sample(0), model(2), HOLD, model(4), model(5)]


async def test_a_full_queue_refuses_telemetry_once_marks_the_gap_and_still_takes_a_hold(monkeypatch):
    monkeypatch.setattr(queue_module, "LENGTH", 4)
    got = await through_queue([*map(sample, range(9)), HOLD, None, sample(9), sample(10), None])
    assert isinstance(got.pop(4), Rejected)
    assert got == [*map(sample, range(4)), HOLD, sample(9)._replace(gap=True), sample(10)]


async def test_a_flood_of_rejections_is_thinned():
    assert len(await through_queue([Rejected("No."), None] * 5000)) == queue_module.REJECTIONS


async def test_rejected_commands_have_an_allowance_of_their_own(monkeypatch):
    monkeypatch.setattr(queue_module, "COMMAND_REJECTION_PAUSE", 1000.0)
    (command,) = Parser(OVEN).read(COMMAND, b'{"action": "hlod"}', False, 0.0)
    got = await through_queue([Rejected("No.")] * 500 + [command] * 500 + [None])
    assert got[queue_module.REJECTIONS :] == [Rejected(command.reason)] * queue_module.COMMAND_REJECTIONS
