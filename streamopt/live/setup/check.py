"""A loop file held against what a broker carries: its signals, its controller, and the access that it needs."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterator
from difflib import get_close_matches
from typing import Literal, NamedTuple

import numpy as np

from streamopt.errors import InputError, RefusalError
from streamopt.live.guard.delivery import alike
from streamopt.live.intake.missing import place, sentences
from streamopt.live.intake.parser import Parser
from streamopt.live.intake.types import Rejected, Sample
from streamopt.live.loopfile import Loop, filtered
from streamopt.live.mqtt.access import try_access
from streamopt.live.mqtt.connection import ANSWER_TIME, Broker, Link
from streamopt.live.mqtt.encoding import encode
from streamopt.tuning.health.controller import FEWEST, measure_controller

SAMPLES, TOPICS, REJECTIONS = 20_000, 5000, 3  # the most that are kept
LEAST_STALE = 10.0  # seconds, as in the service
_VERDICTS: dict[bool | None, "Verdict"] = {True: "ok", False: "wrong", None: "unknown"}

Verdict = Literal["ok", "missing", "wrong", "unknown", "note"]


class Line(NamedTuple):
    verdict: Verdict
    text: str


class Heard:
    """What has arrived for a loop, read by the service's own parser, and the names of the broker's other topics."""

    def __init__(self, loop: Loop) -> None:
        self.loop, self.parser = loop, Parser(loop)
        self.samples: deque[Sample] = deque(maxlen=SAMPLES)
        self.rejections: dict[str, None] = {}
        self.topics: set[str] = set()
        self.others: set[str] = set()
        self._sampled_at = 0.0

    def take(self, topic: str, payload: bytes, retained: bool, arrival: float) -> None:
        self.topics.add(topic)
        for item in self.parser.read(topic, payload, retained, arrival):
            if isinstance(item, Sample):
                self.samples.append(item)
                self._sampled_at = arrival
            elif isinstance(item, Rejected) and not item.command and len(self.rejections) < REJECTIONS:
                self.rejections[item.reason] = None

    def notice(self, topic: str, *_: object) -> None:
        if len(self.others) < TOPICS:
            self.others.add(topic)

    def is_silent(self, now: float) -> bool:
        usual = self.parser.interval
        limit = self.loop.guard.stale_after or (usual and max(LEAST_STALE, 5 * usual))
        return bool(self.samples and limit and now - self._sampled_at > limit)


async def check(loop: Loop, broker: Broker, duration: float, say: Callable[[str], None]) -> dict[str, list[Line]]:
    """Listen for `duration` seconds, and give the findings under their headings."""
    heard = Heard(loop)

    def hear(topic: str, payload: bytes, retained: bool) -> None:
        heard.take(topic, payload, retained, time.time())

    async with Link(broker, heard.parser.topics, hear) as link:
        deadline = time.monotonic() + ANSWER_TIME + 1
        while not link.connected.is_set():
            if link.refusal or time.monotonic() > deadline:
                raise RefusalError(link.refusal or f"Cannot reach {broker}. Check that it runs, or give --broker URL.")
            await asyncio.sleep(0.02)
        # On a connection of its own, since a broker may deliver a message once for each subscription that it matches.
        async with Link(broker, ["#"], heard.notice, bulk=["#"]):
            say(f"Listening to {loop.name} on {broker} for {duration:g} s. No gains are sent.")
            await asyncio.sleep(duration)
        unbroken, now = link.connected.is_set() and link.connections == 1, time.time()
    if unbroken:
        access = await asyncio.to_thread(lambda: list(broker_lines(heard, broker)))
    else:
        access = [Line("wrong", "The connection broke meanwhile, so messages may have been lost. Check again.")]
    return {"Signals": list(signal_lines(heard, now)), "Controller": list(controller_lines(heard)), "Broker": access}


def signal_lines(heard: Heard, now: float) -> Iterator[Line]:
    loop, parser = heard.loop, heard.parser
    missing = {each.signal: each for each in parser.missing(silent=heard.is_silent(now), strict=True)}
    values = parser.values()
    if loop.signals:
        places = {name: place(source.topic, ".".join(source.path)) for name, source in loop.signals.sources.items()}
    else:
        places = {name: place(parser.readings[0], name) for name in [*values, *missing]}
    for name, where in places.items():
        if name in missing:
            yield Line("missing", sentences([missing[name]]))
        elif name == "sensor_lost" and values[name]:
            yield Line("wrong", f"The device says that its sensor is lost, by {where}.")
        else:
            value = values[name]
            shown = f"{value:.6g}" if type(value) is float and name != "t" else f"{value!s:.40}"
            yield Line("ok", f"{name} is {shown}, from {where}.")
    for topic in dict.fromkeys(each.topic for each in missing.values() if each.topic not in heard.topics):
        yield Line("note", _instead(topic, heard))
    if missing:
        return
    for reason in heard.rejections:
        if "check the paths" not in reason:  # they have all come since
            yield Line("wrong" if parser.count("rejected") > 0.1 * len(heard.samples) else "note", reason)
    if not heard.samples:
        yield Line("wrong", "No sample could be made of these. Listen for longer, with --duration.")
        return
    if loop.signals and loop.signals.gains:
        try:
            loop.convention.to_parallel({key: values[key] for key in loop.signals.gains})
        except InputError as error:
            yield Line("wrong", f"The echoed gains cannot be used: {error}")
    steps = np.diff([sample.t for sample in heard.samples])
    pace = f", {np.median(steps):.3g} s apart; sample_time is {loop.controller.sample_time:g} s" if len(steps) else ""
    yield Line("ok", f"{len(heard.samples)} sample{'s' * bool(pace)} came{pace}.")


def _instead(topic: str, heard: Heard) -> str:
    others = {other.lower(): other for other in sorted(heard.others - set(heard.parser.topics))}
    if heard.loop.plc and not heard.loop.signals:
        return f"{topic} is written by `streamopt bridge`. Start that first."
    if near := get_close_matches(topic.lower(), others, n=3):
        return f"Topics like {topic} that were heard: {', '.join(others[each] for each in near)}."
    return (
        f"No topic like {topic} was heard. The device may be off, may send it seldom (raise --duration) or only on a "
        "change (have it retained), or the broker's access rules may hide it."
    )


def controller_lines(heard: Heard) -> Iterator[Line]:
    loop = heard.loop
    echo = next((sample.gains for sample in reversed(heard.samples) if sample.gains), None)
    if echo and not alike(echo, loop.gains):
        theirs, ours = (loop.convention.words(gains) for gains in (filtered(loop.controller, *echo), loop.gains))
        yield Line("note", f"The device reports {theirs}, and the loop file has {ours}. The device's are used.")
    stretch = max(_stretches(heard.samples), key=len, default=[])
    if len(stretch) < 4 * FEWEST:
        yield _cannot_tell(_shortage(heard.samples, len(stretch)))
        return
    gains = filtered(loop.controller, *stretch[0].gains) if stretch[0].gains else loop.gains
    t, sp, pv, op = np.array([sample[:4] for sample in stretch]).T
    measured = measure_controller(t, op, pv, sp, gains, loop.controller) if np.isfinite(gains.tf) else None
    if measured is None:
        yield _cannot_tell("op moved too little beside the noise, or stood at a limit. Check while the loop is moving")
    elif measured.finding:
        yield Line("wrong", measured.finding.text)
    else:
        yield Line("ok", f"op follows the declared controller, over {len(stretch)} samples.")


def _cannot_tell(why: str) -> Line:
    return Line("unknown", f"The data cannot tell whether op follows the declared controller: {why}.")


def _stretches(samples: deque[Sample]) -> Iterator[list[Sample]]:
    """The whole samples of each unbroken run in automatic under one set of gains."""
    stretch: list[Sample] = []
    for sample in samples:
        if stretch and (sample.gap or sample.manual or sample.gains not in (None, stretch[0].gains)):
            yield stretch
            stretch = []
        if not sample.manual and np.isfinite(sample.sp + sample.pv + sample.op):
            stretch.append(sample)
    yield stretch


def _shortage(samples: deque[Sample], usable: int) -> str:
    if lacking := [name for name in ("pv", "op", "sp") if all(np.isnan(getattr(sample, name)) for sample in samples)]:
        return f"there are no readings of {', '.join(lacking)}" if samples else "there are no samples"
    if all(sample.manual for sample in samples):
        return "the loop counted as in manual throughout"
    return f"that takes {4 * FEWEST} samples in a row in automatic, and {usable} came. Raise --duration"


def broker_lines(heard: Heard, broker: Broker) -> Iterator[Line]:
    """Writing is tried on `events`, the one topic of the service's that nothing obeys and that holds no state."""
    loop, root = heard.loop, f"streamopt/{heard.loop.name}/"
    reads = [*heard.parser.topics, root + "status", root + "claim"]
    event = {"v": 1, "t": None, "wall": round(time.time(), 3), "kind": "check", "text": "Someone ran streamopt check."}
    access = try_access(broker, reads, root + "events", encode(event), root + "check")
    needed = {source.topic for source in loop.signals.sources.values()} if loop.signals else {root + "telemetry"}
    if access.refused_reads:
        yield Line("wrong", f"Reading {', '.join(access.refused_reads)} is refused. Allow it in the access rules.")
    elif unheard := sorted(needed - heard.topics):
        yield Line("unknown", f"Reading {', '.join(unheard)} is not proven: a broker may forbid it without a word.")
    else:
        yield Line("ok", "Reading the signals is allowed.")
    writing = {
        True: f"Writing under {root} is allowed, as tried on events.",
        False: f"Writing {root}events is refused. Let this user write under {root} in the access rules.",
        None: f"A message to {root}events did not come back, so writing or reading it is not allowed.",
    }
    retaining = {
        True: "Retained messages are kept.",
        False: "Retained messages are not kept, and the status, front and claim need them. Turn them on at the broker.",
        None: f"Whether messages are retained cannot be told without access to {root}check.",
    }
    delivering = {
        True: "QoS 1 is granted.",
        False: "QoS 1 is not granted, and gains and commands need it. Raise the broker's highest QoS.",
        None: "A message at QoS 1 got no answer.",
    }
    for allowed, texts in ((access.write, writing), (access.retain, retaining), (access.qos1, delivering)):
        yield Line(_VERDICTS[allowed], texts[allowed])
    obeyed = [root + "claim", *[root + "probe"] * bool(loop.probe)]
    if loop.mode != "advise":
        obeyed += [root + "gains", *filter(None, [loop.send.topic, *loop.send.topics.values()] if loop.send else [])]
    yield Line("note", f"Not tried, since it would be obeyed: writing {', '.join(obeyed)}.")
