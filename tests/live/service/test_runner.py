"""Orders of events that a broker cannot be made to give on cue. All but the socket is real."""

import asyncio
import json
import math
import time
from contextlib import AsyncExitStack

import numpy as np
import pytest

from streamopt.dashboard.feed import History
from streamopt.live.loopfile import Loop
from streamopt.live.mqtt.connection import Broker
from streamopt.live.service import queue, queued_jobs
from streamopt.live.service.runner import LoopRunner
from streamopt.live.store.database import writing
from streamopt.live.store.replay import replay_session

MODEL = {"num": [2.0], "den": [30, 1], "delay": 5.0}
FIRST = {"kp": 0.5, "ki": 0.01, "kd": 0}
LOOP = """name = "a"
mode = "{mode}"
controller = {{kp = 0.5, ki = 0.01, sample_time = 1.0, output = [0, 100]}}
search.population = 20
guard.echo = {echo}
"""


class Threads:
    """A job does not finish while `open` is clear."""

    def __init__(self):
        self.open, self.stuck = asyncio.Event(), asyncio.Event()
        self.open.set()

    async def run(self, request):
        if not self.open.is_set():
            self.stuck.set()
            await self.open.wait()
        return await asyncio.to_thread(request.job)

    async def ready(self):
        pass

    def jobs_of(self, _name):
        self.jobs = queued_jobs.QueuedJobs(self)
        return self.jobs


class Service:
    def __init__(self, store, mode, echo, handover, stood_by):
        loop = Loop.parse(LOOP.format(mode=mode, echo=json.dumps(echo)))
        self.store, self.sent, self.t = store, [], store.last_time("a") or 0
        self.runner = runner = LoopRunner(loop, Broker("127.0.0.1"), store, Threads(), set())
        runner.link.publish = lambda topic, payload, **_: topic.endswith("/gains") and self.sent.append(payload)
        runner.link.connected.set()
        runner.claim._term, runner.claim._echoed, runner.claim.handover = 1, math.inf, handover
        runner._succeeding, runner._stood_by = True, stood_by
        runner._serving = asyncio.create_task(runner._serve())

    @property
    def status(self):
        return self.runner.session.status

    def put(self, leaf, payload, retained=False):
        self.runner._receive(f"streamopt/a/{leaf}", json.dumps(payload).encode(), retained)

    def command(self, *actions):
        for action in actions:
            self.put("command", {"action": action})

    def samples(self, count, gains=FIRST):
        for _ in range(count):
            self.t += 1
            self.put(
                "telemetry", {"t": self.t, "sp": 50, "pv": 50 + self.t % 2 / 100, "op": 25 + self.t % 2 / 100} | gains
            )

    async def rest(self):
        async with asyncio.timeout(120):
            while (
                not (session := self.runner.session) or session.queue or session._item is not None or not session.status
            ):
                await asyncio.sleep(0.005)

    async def stick(self, leaf, payload):
        """Send what starts a job, which goes on until `release`."""
        self.runner.workers.open.clear()
        self.put(leaf, payload)
        await self.runner.workers.stuck.wait()

    async def release(self):
        self.runner.workers.open.set()
        await self.rest()

    def answers(self):
        events = [event for _, event in self.store.events(self.store.sessions()[-1].id)]
        return {event["command"]: event for event in events if "command" in event}

    def replayed(self):
        self.runner.session.recorder.commit()
        return replay_session(self.store, self.store.sessions()[-1])

    async def stop(self):
        await self.runner._stop_serving()
        return self.runner.claim.handover


@pytest.fixture
async def start():
    async def start(store=None, *, mode="auto", echo=True, handover=None, stood_by=False, samples=30):
        service = Service(store or stack.enter_context(writing(None)), mode, echo, handover, stood_by)
        stack.push_async_callback(service.stop)
        await service.rest()
        service.samples(samples, FIRST if echo else {})
        await service.rest()
        return service

    async with AsyncExitStack() as stack:
        yield start


async def kept_back(start, **options):
    service = await start(**options)
    await hold_behind_gains(service)
    assert not service.sent and [row["kind"] for row in service.store.audit()] == ["sent"]
    return service


async def hold_behind_gains(service, *samples):
    """Gains fall due, with no job, while a hold is in the backlog."""
    service.command("hold")
    service.put("model", MODEL)
    await service.rest()
    service.command("resume")
    if samples:
        service.samples(*samples)
    service.command("hold")
    await service.rest()


async def retuned(start):
    service = await start()
    service.put("model", MODEL)
    await service.rest()
    service.gains = {name: service.sent[0][name] for name in FIRST}
    service.samples(3, service.gains)
    await service.rest()
    return service


async def test_a_hold_is_obeyed_while_a_search_does_not_finish_and_replay_agrees(start):
    service = await start()
    await service.stick("model", MODEL)
    service.samples(5)
    for action in ("resume", "probe", "hold"):
        service.put("command", {"action": action, "id": action})
    kinds = [(name, event["kind"]) for name, event in service.answers().items()]
    assert kinds == [("resume", "resume"), ("probe", "command_refused"), ("hold", "hold")]
    assert service.status["state"] == "holding" and service.store.latest("a")[0]["guard"]["held"]
    assert service.replayed().verdict == "match"  # as after a kill
    await service.release()
    replay = service.replayed()
    assert not service.store.audit() and replay.verdict == "match" and replay.status["held"]


async def test_a_hold_in_the_backlog_is_obeyed_as_soon_as_a_job_begins(start):
    service = await start()
    service.runner.workers.open.clear()
    service.put("model", MODEL)
    service.command("hold")
    await service.runner.workers.stuck.wait()
    assert service.status["held"] and not service.store.unhandled_commands("a")


async def test_a_rollback_is_sent_while_a_search_does_not_finish_and_stands_after_it(start):
    service = await retuned(start)
    await service.stick("model", MODEL | {"num": [2.1]})
    service.samples(2, service.gains)
    service.put("command", {"action": "rollback", "id": 1, "name": "Ann"})
    assert service.sent[-1]["kp"] == 0.5 and service.answers()[1]["kind"] == "rollback"
    assert service.store.audit()[-1]["name"] == "Ann" and service.status["state"] == "searching"
    service.samples(3)
    await service.release()
    assert service.status["gains"]["kp"] == 0.5 and not service.status["proposal"]
    replay = service.replayed()
    assert replay.verdict == "match" and replay.decisions[-1]["kind"] == "rollback"


@pytest.mark.parametrize("waiting", [False, True])
async def test_such_a_rollback_is_safe_on_the_newest_model(start, waiting):
    service, strong = await retuned(start), MODEL | {"num": [12.0]}
    await service.stick("model", MODEL | {"num": [2.1]} if waiting else strong)
    if waiting:
        service.put("model", strong)
    service.command("rollback")
    kp, ki, kd, tf = (service.sent[-1][name] for name in ("kp", "ki", "kd", "tf"))
    s = 1j * np.geomspace(1e-3, 3, 2000)
    sensitivity = 1 / abs(1 + (kp + ki / s + kd * s / (tf * s + 1)) * 12 * np.exp(-5.5 * s) / (30 * s + 1))
    assert kp < 0.5 and sensitivity.max() < 2
    await service.release()
    assert service.replayed().verdict == "match"


@pytest.mark.parametrize(
    ("news", "why"), [({"manual": True}, "in manual"), ({"pv": None}, "no reading"), ({"kp": 0.1}, "other gains")]
)
async def test_such_a_rollback_heeds_the_telemetry_that_it_passes(start, news, why):
    service = await retuned(start)
    await service.stick("model", MODEL | {"num": [2.1]})
    service.samples(1, service.gains | news)
    service.put("command", {"action": "rollback", "id": 1})
    assert len(service.sent) == 1 and why in service.answers()[1]["text"]
    assert service.replayed().verdict == "match"


async def test_a_rollback_does_not_take_a_resume_past_a_persons_own_gains(start):
    service, own = await kept_back(start), {"kp": 0.1, "ki": 0.01, "kd": 0}
    await service.stick("model", MODEL | {"num": [2.1]})
    service.samples(1, own)
    service.put("command", {"action": "resume", "id": 1})
    service.put("command", {"action": "rollback", "id": 2})
    assert service.answers().keys() == {2} and service.status["held"]
    service.samples(5, own)
    await service.release()
    assert all(message["id"] > 1 for message in service.sent) and not service.status["held"]
    assert service.replayed().verdict == "match"


async def test_silence_is_told_once_and_the_heartbeat_carries_the_counts(start):
    service, posted = await start(), {}
    for _ in range(100):
        service.runner._receive("streamopt/a/telemetry", b"{", False)
    await service.rest()
    service.runner.link.publish = lambda topic, payload, **_: posted.update({topic: payload})
    for later in (11, 22):
        service.runner.session.tick(time.monotonic() + later)
    counts = posted["streamopt/a/status"]["counts"]
    assert (counts["samples"], counts["rejected"]) == (30, 100)
    service.runner.session.recorder.commit()
    kinds = [type(item).__name__ for _, item in service.store.inputs(1)]
    assert kinds == ["Sample"] * 30 + ["Rejected", "Sample"] + ["Rejected"] * 9 + ["Silence"]


async def test_a_resume_releases_nothing_while_another_hold_waits(start):
    service = await start()
    await hold_behind_gains(service)
    assert not service.sent
    service.command("resume")
    service.samples(3)
    await service.rest()
    assert len(service.sent) == 1


async def test_a_model_that_waited_through_an_outage_sends_nothing_on_the_old_telemetry(start):
    service = await start()
    service.put("model", MODEL)
    service.runner.session.tick(time.monotonic() + 3600)
    await service.rest()
    assert not service.sent and service.status["state"] == "holding"


async def test_gains_that_were_kept_back_do_not_follow_a_persons_own(start):
    service, own = await kept_back(start), {"kp": 0.04, "ki": 0.001}
    service.samples(1, own)
    service.command("resume")
    service.samples(10, own)
    await service.rest()
    assert not service.sent and service.status["state"] == "proposing"
    assert service.status["proposal"]["kp"] <= 3 * 0.04 * 1.001


async def test_gains_that_auto_released_need_approval_after_a_change_of_mode(start):
    first = await kept_back(start)
    await first.stop()
    service = await start(first.store, mode="approve")
    service.command("resume")
    service.samples(10)
    await service.rest()
    assert not service.sent and "await approval" in service.status["reason"]


async def test_without_an_echo_only_gains_that_left_count_as_in_use(start):
    service = await start(echo=False)
    await hold_behind_gains(service, 10, {})
    assert not service.sent and service.status["gains"]["kp"] == 0.5
    service.command("resume")
    service.samples(10, {})
    await service.rest()
    assert service.status["gains"]["kp"] == service.sent[0]["kp"] != 0.5


async def test_an_owner_that_was_cut_off_audits_its_next_gains_under_a_new_id(start):
    first = await start()
    heard = first.runner.claim.handover
    first.put("model", MODEL)
    await first.rest()
    await first.stop()
    handover = await (await start(handover=heard, stood_by=True, samples=0)).stop()
    service = await start(first.store, handover=handover, stood_by=True)
    service.put("model", MODEL | {"num": [4.0]})
    await service.rest()
    rows = [(row["id"], row["gains"]["kp"]) for row in first.store.audit()]
    assert rows == [(1, first.sent[0]["kp"]), (2, service.sent[0]["kp"])]


async def test_a_retained_model_does_not_undo_a_rollback_after_a_restart_without_state(start):
    first = await start()
    first.put("model", MODEL, retained=True)
    await first.rest()
    first.samples(3, {name: first.sent[0][name] for name in FIRST})
    first.command("rollback")
    first.samples(3)
    await first.rest()
    service = await start(handover=await first.stop(), samples=0)
    service.t = first.t
    service.put("model", MODEL, retained=True)
    service.samples(30)
    await service.rest()
    assert first.sent[-1]["kp"] == 0.5 and not service.sent and service.status["model"] == 1


@pytest.mark.parametrize("failed", [True, False])
@pytest.mark.parametrize("with_state", [True, False])
async def test_a_hold_that_was_heard_but_not_handled_survives_the_process(start, failed, with_state):
    first = await start()
    if failed:
        first.runner.session.fail(RuntimeError("a bug"))
    first.put("model", MODEL)
    while failed and first.runner.session:
        await asyncio.sleep(0)
    first.command("hold")
    await asyncio.sleep(0)
    service = await start(first.store if with_state else None, handover=await first.stop())
    assert service.status["held"]


async def test_the_last_hold_fits_a_full_queue(start, monkeypatch):
    service = await start()
    monkeypatch.setattr(queue, "LENGTH", 10)
    service.command("hold", "resume", *["probe"] * 200, "hold", "hold")
    assert len(service.runner.session.queue) == 10 + queue.SPARE + 1
    await service.rest()
    assert service.status["held"]


async def test_a_command_hurries_the_search_of_a_restored_loop(start):
    first = await start()
    first.put("model", MODEL)
    await first.rest()
    await first.stop()
    service = Service(first.store, "auto", True, None, False)
    await asyncio.sleep(0)
    while not service.runner.session._supervisor:
        await asyncio.sleep(0)
    place = service.runner.workers.jobs
    assert place._deferred_to
    service.command("hold")
    assert not place._deferred_to
    await service.stop()


async def test_every_command_is_answered_by_its_id_even_while_the_loop_is_failed(start, monkeypatch):
    service, answers = await start(mode="approve"), []
    service.put("model", MODEL)
    await service.rest()
    service.runner.link.publish = lambda topic, event, **_: topic.endswith("/events") and answers.append(event)
    signed = {"name": "Ann", "note": "new valve"}
    service.put("command", service.status["proposal"] | {"action": "approve", "id": "a", **signed})
    service.put("command", {"action": "fly", "id": "b"})
    await service.rest()
    assert service.store.audit()[0].items() >= signed.items()
    monkeypatch.setattr("streamopt.live.guard.guard.Guard.take_command", lambda *_: 1 / 0)
    service.put("command", {"action": "rollback", "id": "c"})
    service.put("command", {"action": "probe", "id": "d"})
    while service.runner.session:
        await asyncio.sleep(0.005)
    for action, name in (("hold", "e"), ("apply", "f"), ("fly", "g")):
        service.put("command", {"action": action, "id": name})
    refused, rejected = "command_refused", "message_rejected"
    kinds = ["gains_sent", rejected, refused, refused, "hold", refused, rejected]
    assert [(event["command"], event["kind"]) for event in answers] == list(zip("abcdefg", kinds, strict=True))
    await service.rest()
    assert service.status["held"]


async def test_a_new_dashboard_gets_the_form_and_the_models_from_a_restarted_service_s_history(start, monkeypatch):
    monkeypatch.setitem(
        globals(), "LOOP", LOOP.replace("kp = 0.5, ki = 0.01", 'form = "esphome", kp = 0.005, ki = 1e-4')
    )
    service = await start(mode="approve")
    for model in (MODEL, MODEL | {"delay": 10}):
        service.put("model", model)
        await service.rest()
    await service.stop()
    page = History()
    for each in (await start(service.store, mode="approve"), service):  # hearing of them twice adds nothing
        page = page.after("history", dict(each.runner.history.due(1e12))["history"].encode(), True)
        assert [model.delay for model in page.models] == [5, 10] and len(page.looks) == len(page.responses) == 1
    assert page.words((0.5, 0.01, 0, 0)) == "kp 0.005, ki 0.0001, kd 0"
