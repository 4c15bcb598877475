import asyncio
import contextlib
import json
import re

import pytest

from streamopt.live.home_assistant import Announcer
from streamopt.live.intake import payloads
from streamopt.live.loopfile import Loop
from streamopt.live.mqtt.connection import Broker, Link
from streamopt.live.service.runner import LoopRunner
from streamopt.live.service.workers import open_workers
from streamopt.live.store.database import writing

PROPOSAL = {"kp": 1.6, "ki": 0.04, "kd": 3.2, "model": 3}


def loop(name="oven", mode="approve", home_assistant=True):
    controller = {"form": "standard", "kc": 2.0, "ti": 100.0, "sample_time": 1.0}
    return Loop.from_keys({"name": name, "mode": mode, "home_assistant": home_assistant, "controller": controller})


class Sent(dict):
    def publish(self, topic, payload, retain):
        self[topic] = payload


def announced(announcer, proposal=None):
    announcer.announce(sent := Sent(), proposal)
    return sent


def test_nothing_is_announced_or_heard_unasked():
    announcer = Announcer(loop(home_assistant=False))
    assert announced(announcer, PROPOSAL) == {} and announcer.births == []


def test_the_option_and_its_command_name_the_same_gains_and_go_together():
    announcer = Announcer(loop())
    announced(announcer)
    [select] = announced(announcer, PROPOSAL).values()
    assert select["options"] == ["kc 1.6, ti 40 s, td 2 s (model 3)"]
    command = payloads.command(json.loads(select["command_template"]))
    assert (command.action, command.model, command.kp, command.ki, command.kd) == ("approve", 3, 1.6, 0.04, 3.2)
    assert announced(announcer, dict(PROPOSAL)) == {}
    [select] = announced(announcer).values()
    assert select["options"] == [] and "command_template" not in select


def test_a_loop_that_only_advises_loses_its_approval():
    sent = announced(Announcer(loop(mode="advise")), PROPOSAL)
    assert [payload for topic, payload in sent.items() if "/select/" in topic] == [""]


def test_names_stay_text_and_keep_their_ids_apart():
    names, ids = ["a b", "a.b", "A b", "ö", "ü", "{{ 7 * 7 }}", "'\"{% x", "~"], []
    templates = set()
    for name in names:
        sent = announced(Announcer(loop(name, home_assistant="my/home/")), PROPOSAL)
        assert all(re.fullmatch(r"my/home/[a-z]+/\w+/[a-z]+/config", topic, re.ASCII) for topic in sent)
        assert {config["device"]["name"] for config in sent.values()} == {name}
        ids += [config["unique_id"] for config in sent.values()]
        templates.add(tuple(text for c in sent.values() for key, text in c.items() if key.endswith("template")))
    assert len(set(ids)) == len(ids) and len(templates) == 1


@pytest.mark.parametrize("birth", ["homeassistant/status", "home/status"])
async def test_only_the_owner_announces_and_again_after_a_birth(mosquitto, birth):
    broker, heard, runners = Broker.parse(mosquitto.url), [], []

    async def until(condition):
        async with asyncio.timeout(30):
            while not condition():
                for runner in runners:
                    runner.tick(asyncio.get_running_loop().time())
                await asyncio.sleep(0.02)

    async with contextlib.AsyncExitStack() as stack:
        link = await stack.enter_async_context(Link(broker, ["home/+/+/+/config"], lambda t, *_: heard.append(t)))
        workers = await stack.enter_async_context(open_workers(None))
        await link.connected.wait()
        for ready in (lambda: len(heard) >= 9, lambda: runners[1].state == "standby"):
            store = stack.enter_context(writing(None))
            runners.append(LoopRunner(loop(home_assistant="home"), broker, store, workers, set()))
            task = asyncio.create_task(runners[-1].run())
            stack.push_async_callback(asyncio.wait, [task])
            stack.callback(task.cancel)
            await until(ready)
        assert len(heard) == len(set(heard)) == 9
        link.publish(birth, "online")
        await until(lambda: len(heard) >= 18)
        assert heard[9:] == heard[:9] and not runners[0].counts["message_rejected"]
