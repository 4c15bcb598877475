"""The bounded queue in front of a loop.

A short message is parsed on arrival. A long one, and all behind it, wait as bytes and are parsed in slices, so that
they hold up no other loop. Parsed inputs are numbered and recorded, and wait for the supervisor.
"""

import asyncio
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator
from itertools import takewhile

from streamopt.live.intake import payloads
from streamopt.live.intake.parser import Parser
from streamopt.live.intake.types import Command, Input, Interruption, Rejected, Sample, Silence
from streamopt.live.service.time_slices import TimeSlices
from streamopt.live.store.database import Recorder
from streamopt.tuning.model import Model

SHORT = 2000  # bytes, which are parsed at once
ROOM = 32_000_000  # bytes that may wait unparsed
OVERHEAD = 200  # bytes that an unparsed message takes beside its payload
MOST_HOLDS = 1000  # that may wait unparsed once the room is used up
LENGTH = 50_000  # parsed inputs
SPARE = 100  # places beyond LENGTH, so that a flood of telemetry cannot shut out a command or a model
REJECTIONS, REJECTION_PAUSE = 10, 10.0  # this many are reported at once, then one in so many seconds
COMMAND_REJECTIONS, COMMAND_REJECTION_PAUSE = 200, 0.1  # the same for commands, which have an allowance of their own


def is_hold(item: Input) -> bool:
    return isinstance(item, Command) and item.action == "hold"


class _Allowance:
    """Lets `most` rejections be reported at once, and then one in `pause` seconds."""

    def __init__(self, most: int, pause: float) -> None:
        self._most, self._pause = most, pause
        self._left, self._at, self._unreported = float(most), time.monotonic(), 0

    def report(self, item: Rejected, *, room: bool) -> Rejected | None:
        now = time.monotonic()
        self._left, self._at = min(self._most, self._left + (now - self._at) / self._pause), now
        if self._left < 1 or not room:
            self._unreported += 1
            return None
        unreported, self._unreported, self._left = self._unreported, 0, self._left - 1
        return Rejected(f"{item.reason} So were {unreported} before it." if unreported else item.reason, id=item.id)


class InputQueue:
    """Keeps the order of arrival. `on_parsed` is given each message's inputs, and may `put` them.

    `holds` counts the hold commands among the inputs, and `refused` all that did not fit.
    """

    def __init__(self, parser: Parser, on_parsed: Callable[[list[Input]], None], time_slices: TimeSlices) -> None:
        self.holds = self.refused = 0
        self._parser, self._on_parsed, self._time_slices = parser, on_parsed, time_slices
        self._unparsed: deque[tuple[str, bytes, bool, float]] = deque()
        self._unparsed_bytes = self._unparsed_holds = 0
        self._to_parse = asyncio.Event()
        self._waiting: OrderedDict[int, Input] = OrderedDict()
        self._commands: deque[int] = deque()  # the numbers of those that wait
        self._filled = asyncio.Event()

    def start_session(self, recorder: Recorder, *, gap: bool = False) -> None:
        """Drop the last session's inputs, and record from here on. With `gap`, the next sample follows a break."""
        self._recorder, self._gap, self.holds = recorder, gap, 0
        self._waiting.clear()
        self._commands.clear()
        self._urgent = self._hold = 0  # the numbers of the last hold or rollback, and of the last hold
        self._full = self._ends_on_hold = False
        self._model = 0  # the number of the model that a newer one may replace
        self._rejections = _Allowance(REJECTIONS, REJECTION_PAUSE)
        self._command_rejections = _Allowance(COMMAND_REJECTIONS, COMMAND_REJECTION_PAUSE)

    def __len__(self) -> int:
        return len(self._waiting)

    def __iter__(self) -> Iterator[Input]:
        return iter(self._waiting.values())

    @property
    def hold_waits(self) -> bool:
        """Whether a hold is in the queue, parsed or not."""
        return bool(self.holds or self._unparsed_holds)

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        message = topic, payload, retained, time.time()
        if not self._unparsed and len(payload) <= SHORT:
            for items in self._parser.slices(*message):
                self._on_parsed(items)
            return
        room = ROOM if len(payload) > SHORT else 1.25 * ROOM  # so that long lists cannot shut out a command
        hold = self.is_hold(topic, payload, retained)
        if self._unparsed_bytes + len(payload) > room and (self._unparsed_holds >= MOST_HOLDS or not hold):
            self.refused += 1
            return
        self._unparsed.append(message)
        self._unparsed_bytes += len(payload) + OVERHEAD
        self._unparsed_holds += hold
        self._to_parse.set()

    async def parse_backlog(self) -> None:
        """Until cancelled."""
        began = time.monotonic()
        while True:
            if not self._unparsed:
                self._to_parse.clear()
                await self._to_parse.wait()
                began = time.monotonic()
            topic, payload, retained, _ = message = self._unparsed[0]
            try:
                for items in self._parser.slices(*message):
                    self._on_parsed(items)
                    began = await self._time_slices.give_way(began)
            finally:
                self._unparsed.popleft()
                self._unparsed_bytes -= len(payload) + OVERHEAD
                self._unparsed_holds -= self.is_hold(topic, payload, retained)
            began = await self._time_slices.give_way(began)

    def is_hold(self, topic: str, payload: bytes, retained: bool) -> bool:
        """Whether a short message is a hold."""
        live_command = topic == self._parser.command_topic and not retained
        return live_command and len(payload) <= SHORT and payloads.action(payload) == "hold"

    def put(self, item: Input) -> None:
        if isinstance(item, Rejected):
            self._reject(item)
        elif isinstance(item, Sample):
            self._put_sample(item)
        elif isinstance(item, Model):
            if self._waiting.pop(self._model, None):
                self._recorder.skip(self._model)
            self._model = self._queue(item)
        elif len(self) < LENGTH + SPARE or (is_hold(item) and not (self.holds and self._ends_on_hold)):
            self._model = 0  # a command must be judged on the model that came before it
            self._ends_on_hold = is_hold(item)
            self.holds += is_hold(item)
            n = self._queue(item)
            if isinstance(item, Command):
                self._commands.append(n)
                self._urgent = n if item.action in ("hold", "rollback") else self._urgent
                self._hold = n if item.action == "hold" else self._hold
        else:
            self.refused += 1

    async def get(self) -> tuple[int, Input]:
        while not self._waiting:
            self._filled.clear()
            await self._filled.wait()
        n, item = self._waiting.popitem(last=False)
        if isinstance(item, Command):
            self._commands.popleft()
            self.holds -= is_hold(item)
        return n, item

    def interruption(self, job: int) -> Interruption | None:
        """Take out the first command, if it or a later one is a hold or a rollback.

        A resume that no hold follows keeps its turn, since the telemetry before it may show a person's own gains.
        """
        for n in takewhile(lambda n: n <= self._urgent, self._commands):
            command = self._waiting[n]
            if isinstance(command, Command) and (command.action != "resume" or n < self._hold):
                break
        else:
            self._urgent = 0
            return None
        self._commands.remove(n)
        del self._waiting[n]
        self.holds -= is_hold(command)
        passed: dict[bool, Input] = {}
        if command.action == "rollback":
            earlier = (item for k, item in self._waiting.items() if k < n)
            passed = {isinstance(item, Model): item for item in earlier if isinstance(item, Model | Sample | Silence)}
        interruption = Interruption(job, command, tuple(passed.values()))
        self._recorder.interrupt(n, interruption)
        return interruption

    def skip_samples(self) -> None:
        for n in [n for n, item in self._waiting.items() if isinstance(item, Sample)]:
            del self._waiting[n]
            self._recorder.skip(n)
            self._gap = True

    def _queue(self, item: Input) -> int:
        n = self._recorder.add(item)
        self._waiting[n] = item
        self._filled.set()
        return n

    def _put_sample(self, sample: Sample) -> None:
        # Once full it stays shut until half empty: one long gap leaves stretches to learn from, many short ones do not.
        was_full, self._full = self._full, len(self) >= (LENGTH // 2 if self._full else LENGTH)
        if not self._full:
            self._queue(sample._replace(gap=True) if self._gap else sample)
            self._gap = False
            return
        if not was_full:
            self._queue(Rejected(f"Refusing telemetry: {LENGTH} inputs are waiting. It resumes once half are done."))
        self._recorder.skip(self._recorder.add(sample))
        self.refused += 1
        self._gap = True

    def _reject(self, item: Rejected) -> None:
        allowance, spare = (self._command_rejections, SPARE // 2) if item.command else (self._rejections, 0)
        if report := allowance.report(item, room=len(self) < LENGTH + spare):
            self._queue(report)
