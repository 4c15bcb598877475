"""From a loop's MQTT messages to a supervisor's inputs."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator
from itertools import islice
from statistics import median_high
from typing import Any

from streamopt.errors import InputError
from streamopt.live.intake import payloads
from streamopt.live.intake.clock import Clock
from streamopt.live.intake.missing import NOTHING, Missing, explain, stopped
from streamopt.live.intake.signals import Signals
from streamopt.live.intake.types import Input, Rejected, Sample
from streamopt.live.loopfile import Loop

STUCK = 30  # messages in a row without a new sample, after which the device's clock is reported
SLICE = 50  # samples of a list, which take about half a millisecond
_NATIVE_KEYS = {"v", "t", "sp", "pv", "op", "kp", "ki", "kd", "tf", "manual"}
# These hold until they are replaced, so they may be retained.
_STANDING: dict[str, Callable[[Any], Input]] = {"model": payloads.model, "preference": payloads.preference}


class Parser:
    """Checks, counts and orders what arrives for one loop. `t` is the loop's time before a restart, if any."""

    def __init__(self, loop: Loop, t: float | None = None) -> None:
        self._counts: Counter[str] = Counter()
        self._leaves = {f"streamopt/{loop.name}/{leaf}": leaf for leaf in ("telemetry", "command", *_STANDING)}
        self._signals = Signals(loop.signals, loop, self._counts) if loop.signals else None
        self._loop = loop
        self.restart(t)
        self._waits: deque[float] = deque(maxlen=15)
        self._reported: set[str] = set()
        self._fruitless = 0
        self._item: Any = NOTHING  # the last of native telemetry, or the error that it gave
        self._echoed = self._whole = False
        self.command_topic = f"streamopt/{loop.name}/command"
        self.readings = [f"streamopt/{loop.name}/telemetry", *(self._signals.topics if self._signals else ())]
        self._pv_topic = loop.signals.sources["pv"].topic if loop.signals else self.readings[0]
        self.topics = list(dict.fromkeys([*self._leaves, *self.readings]))

    def restart(self, t: float | None) -> None:
        """Go on from the loop's time `t`, with no memory of earlier messages."""
        gap_after = self._loop.signals.gap_after if self._loop.signals else None
        self._clock = Clock(self._loop.controller.sample_time, self._counts, t=t, gap_after=gap_after)
        self._arrival: float | None = None
        self._standing: dict[str, bytes] = {}

    def count(self, what: str) -> int:
        return self._counts[what]

    @property
    def counts(self) -> dict[str, int]:
        """How often each thing has happened, leaving out what never has."""
        return dict(+self._counts)

    @property
    def interval(self) -> float | None:
        """The usual wall seconds between telemetry messages, or None while unknown."""
        return median_high(self._waits) if len(self._waits) >= 2 else None

    def values(self) -> dict[str, Any]:
        """The latest value of each signal that has arrived."""
        if self._signals:
            return self._signals.values()
        item = self._item if isinstance(self._item, dict) else {}
        return {key: value for key, value in item.items() if key in _NATIVE_KEYS - {"v", "tf"}}

    def missing(self, *, silent: bool = False, strict: bool = False) -> list[Missing]:
        """The signals that are not arriving just now. `silent` says that samples have stopped, by the wall clock.

        Native telemetry may leave out sp and the gains. They are missed once they have come, or if the message has a
        key that may be meant for them. With `strict`, so are gains that the loop would need as an echo.
        """
        if self._signals:
            return self._signals.missing(silent=silent)
        topic, item, names = self.readings[0], self._item, ["pv", "op"]
        if self._whole and not silent:
            return []
        if isinstance(item, dict):
            strange = not item.keys() <= _NATIVE_KEYS
            had_sp = self._counts["samples"] > self._counts["missing_sp"]
            names += ["sp"] * ((strange or had_sp or "sp" in item) and not payloads.flag(item.get("manual")))
            needs_echo = self._loop.guard.echo and self._loop.mode != "advise"
            names += ["kp"] * (needs_echo and (strange or strict or self._echoed or "kp" in item))
            names = [name for name in names if math.isnan(payloads.reading(item.get(name)))]
        found = [explain(name, topic, (name,), item) for name in names]
        return found or ([stopped(name, topic, (name,)) for name in ("pv", "op")] if silent else [])

    def read(self, topic: str, payload: bytes, retained: bool, arrival: float) -> list[Input]:
        """The inputs in one message. What cannot be used becomes a Rejected; other topics are ignored."""
        return [item for items in self.slices(topic, payload, retained, arrival) for item in items]

    def slices(self, topic: str, payload: bytes, retained: bool, arrival: float) -> Iterator[list[Input]]:
        """The same inputs, with little work between one list and the next. Some lists are empty."""
        if topic not in self.topics:
            return
        self._counts["retained"] += retained
        try:
            if self._signals and topic in self._signals.topics:
                yield from self._mapped(self._signals, topic, payload, retained, arrival)
            elif self._leaves[topic] in _STANDING:
                yield self._replacement(self._leaves[topic], payload, retained)
            elif retained:
                yield []
            elif self._leaves[topic] == "command":
                yield [payloads.command(payloads.decode(payload))] if payload else []
            else:
                yield from self._native(topic, payload, arrival)
        except InputError as error:
            rejected = self._reject(topic, error)
            yield [rejected._replace(id=payloads.command_id(payload)) if rejected.command else rejected]
            if topic == self._pv_topic and not retained:
                yield self._no_reading()

    def _no_reading(self) -> list[Input]:
        return [sample] if (sample := self._clock.blank()) else []

    def _replacement(self, leaf: str, payload: bytes, retained: bool) -> list[Input]:
        if not payload or (retained and payload == self._standing.get(leaf)):  # cleared, or repeated on reconnecting
            return []
        item = _STANDING[leaf](payloads.decode(payload))
        self._standing[leaf] = payload
        return [item]

    def _mapped(
        self, signals: Signals, topic: str, payload: bytes, retained: bool, arrival: float
    ) -> Iterator[list[Input]]:
        sample, lacking = signals.read(topic, payload, retained)
        if unreported := [path for path in lacking if f"{topic} {path}" not in self._reported]:
            self._reported.update(f"{topic} {path}" for path in unreported)
            yield [self._reject(topic, f"it has no {', '.join(unreported)}; check the paths in [signals]")]
        if sample:
            yield from self._timed(topic, [sample], arrival)
            if math.isnan(sample.pv):  # its time may be that of the last reading
                yield self._no_reading()

    def _native(self, topic: str, payload: bytes, arrival: float) -> Iterator[list[Input]]:
        if self._signals:
            raise InputError("this loop takes its readings from the topics in [signals]")
        try:
            message = payloads.decode(payload)
        except InputError as error:
            self._item, self._whole = InputError(str(error)), False  # a copy: a traceback would hold the payload
            raise
        samples, faults, item = [], [], self._item
        for n, item in enumerate(message if isinstance(message, list) else [message], 1):
            try:
                samples.append(payloads.sample(item))
            except InputError as error:
                faults.append(str(error))
            if n % SLICE == 0:
                yield []
        self._item, self._whole = item, False
        if faults:
            self._counts["rejected"] += len(faults) - 1
            yield [self._reject(topic, faults[0])]
        if samples:
            if (last := samples[-1]).gains:
                self._echoed, self._whole = True, not (faults or math.isnan(last.sp + last.pv + last.op))
            yield from self._timed(topic, samples, arrival)
        elif faults:
            yield self._no_reading()

    def _timed(self, topic: str, samples: list[Sample], arrival: float) -> Iterator[list[Input]]:
        stamped = not any(math.isnan(sample.t) for sample in samples)
        steps = self._clock.place(samples if stamped else self._spread(samples, arrival), arrival, stamped=stamped)
        before = self._counts["samples"]
        for _ in range(0, len(samples), SLICE):
            yield [self._counted(sample) for placed in islice(steps, SLICE) for sample in placed]
        fruitful = self._counts["samples"] > before
        self._fruitless = 0 if fruitful or not stamped else self._fruitless + 1
        if self._fruitless == STUCK:
            yield [self._reject(topic, "t has stopped advancing; mend the device's clock, or leave t out")]
        if fruitful:
            if self._arrival is not None and arrival > self._arrival:
                self._waits.append(arrival - self._arrival)
            self._arrival = arrival

    def _counted(self, sample: Sample) -> Input:
        self._counts["samples"] += 1
        if math.isnan(sample.pv + sample.op + sample.sp):
            self._counts.update(f"missing_{name}" for name in ("pv", "op", "sp") if math.isnan(getattr(sample, name)))
        return sample

    def _spread(self, samples: list[Sample], arrival: float) -> list[Sample]:
        """Arrival times, those of a list being spread evenly over the wait for it."""
        step = self._clock.usual
        if self._arrival is not None and arrival > self._arrival:
            step = min(arrival - self._arrival, 2 * (self.interval or math.inf)) / len(samples)
        return [sample._replace(t=arrival - step * n) for n, sample in enumerate(reversed(samples))][::-1]

    def _reject(self, topic: str, cause: object) -> Rejected:
        self._counts["rejected"] += 1
        return Rejected(f"Rejected a message on {topic}: {cause}.", command=topic == self.command_topic)
