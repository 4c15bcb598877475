"""One loop with two services, or for a while with none, on real brokers."""

import asyncio
import contextlib
import json
import logging
import multiprocessing
import os
import signal
from pathlib import Path

import pytest

from streamopt.live.loopfile import Loop
from streamopt.live.mqtt.connection import Broker, Link
from streamopt.live.service import claim, runner
from streamopt.live.service.serve import serve
from streamopt.live.store.database import reading
from streamopt.live.store.replay import replay_session

ROOT = "streamopt/oven/"
LOOP = """
name = "oven"
mode = "auto"
controller = {kp = 1.0, ki = 0.03, sample_time = 1.0, output = [0, 100]}
limits = {max_noise_gain = 20}
search = {population = 20}
guard = {dwell = 0}
"""
MODEL = {"num": [2.0], "den": [30, 1], "delay": 5}
BRISK = {"RENEWAL": 0.25, "LEASE": 2.0, "EXPIRY": 3.0, "GRACE": 0.5}
PATIENT = {"EXPIRY": 1000.0}  # so that only a will frees the loop


class Site:
    """A device that echoes its gains, an operator, and all that they hear."""

    def __init__(self, broker):
        self.link, self.heard = Link(broker, [ROOT + "#"], self.hear), []
        self.echo = {"kp": 1.0, "ki": 0.03, "kd": 0.0}

    def hear(self, topic, payload, _retained):
        self.heard.append((topic.removeprefix(ROOT), message := json.loads(payload)))
        if topic == ROOT + "gains":
            self.echo = {name: message[name] for name in self.echo}

    def all(self, leaf, **fields):
        return [message for topic, message in self.heard if topic == leaf and fields.items() <= message.items()]

    @property
    def status(self):
        return [{}, *self.all("status")][-1]

    def say(self, leaf, **payload):
        self.link.publish(ROOT + leaf, payload, qos=1)

    async def retune(self, gain):
        before = len(self.all("events", kind="gains_confirmed"))
        self.say("model", num=[gain], den=[30, 1], delay=5)
        await until(lambda: len(self.all("events", kind="gains_confirmed")) > before)

    @contextlib.asynccontextmanager
    async def running(self):
        async def report():
            for t in range(10**6):
                reading = {"t": t, "sp": 50, "pv": 50 + t % 3 / 100, "op": 40 + t % 2, **self.echo}
                self.link.publish(ROOT + "telemetry", reading, perishable=True)
                await asyncio.sleep(0.03)

        async with self.link, task(report()):
            await self.link.connected.wait()
            yield self


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():
            await asyncio.sleep(0.02)


@contextlib.asynccontextmanager
async def task(job):
    running = asyncio.create_task(job)
    try:
        yield running
    finally:
        running.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await running


def service(broker, state=None):
    return task(serve([Loop.parse(LOOP)], broker, state=state))


def told(caplog, kind):
    return [record.getMessage() for record in caplog.records if getattr(record, "kind", None) == kind]


def sent(state):
    with reading(state) as store:
        return [row["id"] for row in store.audit() if row["kind"] == "sent"]


async def verdicts(state):
    with reading(state) as store:
        return {replay_session(store, session).verdict for session in store.sessions()}


@contextlib.asynccontextmanager
async def process(broker, folder, timing):
    """`streamopt run` with its log in `folder`, forked with its imports done."""
    folder.mkdir(exist_ok=True)
    (folder / "oven.toml").write_text(LOOP)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["streamopt.cli", "streamopt.live.service.serve", "streamopt.live.mqtt.broker", "control"]
    )
    script = """
import sys, streamopt.cli, streamopt.live.service.claim
vars(streamopt.live.service.claim).update(timing)
sys.stdout = sys.stderr = open(f"{folder}/log", "a")
streamopt.cli.app(["run", folder, "--state", folder, "--broker", url])
"""
    child = context.Process(target=exec, args=(script, {"folder": str(folder), "url": str(broker), "timing": timing}))
    await asyncio.to_thread(child.start)
    try:
        yield child.pid
    finally:
        child.kill()
        child.join()


async def test_of_two_that_start_together_one_sends_and_the_other_follows_on(broker, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(claim, "GRACE", 0.5)
    states = [tmp_path / "a", tmp_path / "b"]
    async with Site(broker).running() as site, service(broker, states[0]) as a, service(broker, states[1]) as b:
        await until(lambda: told(caplog, "standby") and site.status)
        await site.retune(2.0)
        site.say("command", action="hold")
        await until(lambda: site.status["held"])
        owner = 0 if sent(states[0]) else 1
        assert not sent(states[1 - owner]) and len(site.all("events", kind="model_accepted")) == 1
        before = site.status
        (a, b)[owner].cancel()
        await until(lambda: site.all("status", state="offline"))
        seq = max(front["seq"] for front in site.all("front"))
        site.heard.clear()
        await until(lambda: site.status)
        assert [site.status[key] for key in ("held", "gains", "model")] == [True, before["gains"], 1]
        await until(lambda: site.all("front"))
        assert site.all("front")[0]["seq"] > seq and told(caplog, "takeover")
        site.say("command", action="resume")
        await site.retune(6.0)
    ids = sent(states[owner]) + sent(states[1 - owner])
    assert ids == list(range(1, len(ids) + 1)) and site.all("gains")[-1]["id"] in sent(states[1 - owner])
    assert await verdicts(states[0]) == await verdicts(states[1]) == {"match"}


async def test_a_frozen_owner_is_replaced_on_hold_and_wakes_to_stand_by(broker, tmp_path, caplog, monkeypatch):
    for name, seconds in BRISK.items():
        monkeypatch.setattr(claim, name, seconds)
    async with Site(broker).running() as site, process(broker, tmp_path / "a", BRISK | PATIENT) as owner:
        await until(lambda: site.status)
        await site.retune(2.0)
        await until(lambda: site.status["state"] == "watching")
        async with service(broker, tmp_path / "b"):
            await until(lambda: told(caplog, "standby"))
            os.kill(owner, signal.SIGSTOP)
            site.link.publish(ROOT + "model", MODEL | {"num": [6.0]})  # at QoS 0, so only it finds this, on waking
            site.say("command", action="hold")
            await until(lambda: site.status.get("held"))
            before = sent(tmp_path / "a")
            site.heard.clear()
            os.kill(owner, signal.SIGCONT)
            await until(lambda: "Standing by" in (tmp_path / "a/log").read_text() and site.status)
            assert {(status["state"], status["model"]) for status in site.all("status")} == {("holding", 1)}
            assert not site.all("gains") and sent(tmp_path / "a") == before and not sent(tmp_path / "b")
            site.say("command", action="resume")
            await site.retune(5.0)
            await until(lambda: site.status["state"] == "watching")
            last = site.status
            site.heard.clear()
        await until(lambda: site.all("status", state="offline") and site.status["state"] != "offline")
        assert [site.status[key] for key in ("held", "gains", "model")] == [False, last["gains"], 2]


async def test_a_standby_leaves_no_trace_and_a_killed_owner_need_not_wait(mosquitto, tmp_path):
    broker = Broker.parse(mosquitto.url)
    async with Site(broker).running() as site:
        async with process(broker, tmp_path / "a", PATIENT):
            await until(lambda: site.status)
            async with process(broker, tmp_path / "b", PATIENT):
                await until(lambda: (log := tmp_path / "b/log").exists() and "Standing by" in log.read_text())
            site.say("command", action="hold")
            await until(lambda: site.status.get("held"))
            assert not site.all("status", state="offline")
        await until(lambda: site.status["state"] == "offline")
        async with process(broker, tmp_path / "a", PATIENT):
            await until(lambda: site.status.get("held"))
    assert "Standing by" not in (tmp_path / "a/log").read_text()


async def test_the_owner_keeps_its_loop_through_a_broker_that_forgets(mosquitto, tmp_path, caplog):
    broker = Broker.parse(mosquitto.url)
    async with Site(broker).running() as site, service(broker, tmp_path / "a"):
        await until(lambda: site.status)
        async with service(broker, tmp_path / "b"):
            await until(lambda: told(caplog, "standby"))
            mosquitto.stop()
            site.heard.clear()
            mosquitto.start()
            await until(lambda: site.all("claim", act="keep", term=2))
            await site.retune(2.0)
    assert sent(tmp_path / "a") and not sent(tmp_path / "b") and not told(caplog, "takeover")


async def test_an_owner_that_is_cut_off_gets_nothing_through_when_the_network_heals(mosquitto, caplog, monkeypatch):
    for name, seconds in (BRISK | {"LEASE": 1000.0}).items():  # so that only the broker can stop it
        monkeypatch.setattr(claim, name, seconds)
    caplog.set_level(logging.INFO, "streamopt")
    broker, whole = Broker.parse(mosquitto.url), asyncio.Event()

    async def pump(reader, writer, upward):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(65536):
                if upward:
                    await whole.wait()
                writer.write(data)

    async def relay(reader, writer):
        answers, onward = await asyncio.open_connection(broker.host, broker.port)
        await asyncio.gather(pump(reader, onward, True), pump(answers, writer, False))

    whole.set()
    network = await asyncio.start_server(relay, "127.0.0.1", 0)
    async with network, Site(broker).running() as site, service(Broker(*network.sockets[0].getsockname())):
        await until(lambda: site.status.get("trouble", "none yet") is None)
        whole.clear()  # it still hears, so it decides, and its gains wait in the network
        site.link.publish(ROOT + "model", MODEL | {"num": [8.0]})  # at QoS 0, so no successor gets it
        await until(lambda: told(caplog, "gains_sent"))
        async with service(broker):
            await until(lambda: site.all("claim", act="keep", term=2))
            whole.set()
            await until(lambda: len(told(caplog, "standby")) == 2)
            assert not site.all("gains") and not site.all("front")
            await site.retune(8.0)


async def test_a_broker_hangs_up_on_the_older_holder_of_a_client_id_and_sends_its_will_first(broker):
    async with Site(broker).running() as site:
        permits = asyncio.Semaphore(1)

        @contextlib.asynccontextmanager
        async def once():
            await permits.acquire()
            yield

        async with Link(broker, [], print, identifier="one", permit=once, will=(ROOT + "status", {"n": 0})) as old:
            await old.connected.wait()
            async with Link(broker, [], print, identifier="one") as new:
                new.publish(ROOT + "status", {"n": 1}, qos=1, retain=True)
                await until(lambda: len(site.all("status")) == 2 and not old.connected.is_set())
    assert site.all("status") == [{"n": 0}, {"n": 1}]


@pytest.mark.parametrize("access", ["readwrite", "write"])
async def test_the_sample_acl_allows_the_claim_and_one_that_does_not_is_named(
    mosquitto, tmp_path, caplog, monkeypatch, access
):
    rules = (Path(__file__).parents[3] / "examples/mosquitto.acl").read_text()
    (tmp_path / "acl").write_text(rules.replace("readwrite streamopt/+/claim", f"{access} streamopt/+/claim"))
    mosquitto.stop()
    mosquitto.start(f"allow_anonymous true\nacl_file {tmp_path / 'acl'}")
    monkeypatch.setattr(claim, "ECHO_TIME", 0.5)
    viewer, user = (Broker.parse(mosquitto.url, username=name) for name in ("viewer", "streamopt"))
    async with Site(viewer).running() as site, service(user):
        if access == "readwrite":
            await until(lambda: site.status.get("state") == "waiting")
        else:
            await until(lambda: told(caplog, "claim_refused"))
            assert "topic readwrite streamopt/+/claim" in told(caplog, "claim_refused")[0]
            assert site.all("claim", act="ask") and not site.all("claim", act="bid") and not site.status


async def command(site, *actions):
    """Returns once the broker has them all."""
    before = len(site.all("command"))
    for n, action in enumerate(actions, 1):
        site.say("command", action=action)
        if n % 500 == 0 or n == len(actions):
            await until(lambda n=n: len(site.all("command")) == before + n)


async def stopped(site):
    await until(lambda: site.status["state"] == "offline")
    site.heard.clear()


async def ready_but_held(site):
    await until(lambda: site.status.get("held") and site.status["proposal"] and site.status["trouble"] is None)
    assert not site.all("gains")


def refusals(site):
    return [event["text"].partition(":")[0] for event in site.all("events", kind="message_rejected")]


@pytest.mark.parametrize("with_state", [True, False])
async def test_of_commands_sent_to_a_stopped_service_only_a_hold_is_obeyed(broker, tmp_path, with_state):
    state = tmp_path / "state" if with_state else None
    stale = ["approve", "apply", "rollback", "probe"] * 15  # more than a broker has in flight
    async with Site(broker).running() as site:
        async with service(broker, state):
            await until(lambda: site.status)
        await stopped(site)
        site.say("model", **MODEL)
        await command(site, *stale, "hold", "resume")
        async with service(broker, state):
            await ready_but_held(site)
            assert refusals(site) == [f"Refused {action}" for action in (*stale, "resume")]
            await command(site, "resume")
            await until(lambda: site.all("events", kind="gains_confirmed"))
        await stopped(site)
        async with service(broker, state):
            await until(lambda: site.status)
            assert not site.status["held"]
    assert not state or await verdicts(state) == {"match"}


async def test_a_hold_sent_after_a_kill_reaches_another_machine(mosquitto, tmp_path):
    address = Broker.parse(mosquitto.url)
    async with Site(address).running() as site:
        async with process(address, tmp_path / "a", PATIENT):
            await until(lambda: site.status)
        await stopped(site)
        site.say("model", **MODEL)
        await command(site, "hold")
        async with service(address):
            await ready_but_held(site)


async def test_a_hold_sent_during_a_reconnect_comes_before_the_gains(mosquitto):
    address, whole, wires = Broker.parse(mosquitto.url), asyncio.Event(), []

    async def pump(reader, writer):
        while data := await reader.read(65536):
            writer.write(data)
        writer.close()

    async def relay(reader, writer):
        await whole.wait()
        answers, onward = await asyncio.open_connection(address.host, address.port)
        wires.extend([writer, onward])
        await asyncio.gather(pump(reader, onward), pump(answers, writer), return_exceptions=True)

    whole.set()
    network = await asyncio.start_server(relay, "127.0.0.1", 0)
    async with network, Site(address).running() as site, service(Broker(*network.sockets[0].getsockname())):
        await until(lambda: site.status.get("trouble", "none yet") is None)
        whole.clear()
        for wire in wires:
            wire.close()
        await stopped(site)
        site.say("model", **MODEL)
        await command(site, *["probe"] * 150, "hold")
        whole.set()
        await until(lambda: site.status.get("held") and site.status["model"])
        assert not site.all("gains")


async def test_a_full_queue_at_the_broker_may_have_lost_a_hold_so_the_loop_holds(mosquitto):
    address = Broker.parse(mosquitto.url)
    async with Site(address).running() as site:
        async with service(address):
            await until(lambda: site.status)
        await stopped(site)
        await command(site, *["probe"] * (runner.BROKER_QUEUE + 50), "hold")
        async with service(address):
            await until(lambda: site.status.get("held"))
            assert "may have dropped a hold" in refusals(site)[-1]


async def test_old_telemetry_and_a_retained_command_are_ignored(mosquitto):
    address = Broker.parse(mosquitto.url)
    site = Site(address)
    async with site.link:
        site.link.publish(ROOT + "command", {"action": "hold"}, qos=1, retain=True)
        await until(lambda: site.all("command"))
        async with service(address):
            await until(lambda: site.status)
        await stopped(site)
        for t in range(50):
            site.say("telemetry", t=t, sp=50, pv=50, op=40)
        await command(site, "probe")
        async with service(address):
            await until(lambda: site.status and refusals(site))
            assert not site.status["held"] and "samples" not in site.status["counts"]
