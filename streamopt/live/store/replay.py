"""A recording or a log through the supervisor again, with no broker, no clock and no writes."""

import json
import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import takewhile, zip_longest
from typing import Any, Literal

from streamopt.live.intake.types import Input, Interruption, Sample
from streamopt.live.loopfile import Loop
from streamopt.live.retuner.interruptible import Interruptible
from streamopt.live.retuner.jobs import Jobs, complete
from streamopt.live.retuner.supervisor import Supervisor
from streamopt.live.store.database import Message, Session, Store
from streamopt.tuning.logs import Log

DECISIONS = ("model_accepted", "model_doubted", "gains_proposed", "gains_sent", "rollback", "command_refused")
GAP = 5  # usual steps between two rows of a log


@dataclass(frozen=True, kw_only=True)
class Replay:
    """What a supervisor made of its inputs: its decisions, which are events, and its last front and status.

    `verdict` compares them with a recording: "cut" where retention has taken the start of it. `difference` is the
    first pair that differs, as recorded and as replayed.
    """

    loop: str
    inputs: int
    decisions: list[Message]
    front: Message | None
    status: Message | None
    verdict: Literal["match", "differ", "cut"] | None = None
    difference: tuple[Message | None, Message | None] | None = None


class _Run:
    def __init__(self, loop: Loop, snapshot: Message | None, interruptions: Iterable[Interruption] = ()) -> None:
        self._interruptions, self._jobs = deque(interruptions), Interruptible(Jobs(), self._interrupt)
        self._supervisor = Supervisor(loop, self._record, snapshot, jobs=self._jobs)
        self._n = self._count = 0
        self._last: dict[str, Message] = {}
        self.decisions: list[tuple[int, Message]] = []

    def _interrupt(self) -> None:
        while self._interruptions and self._interruptions[0].job == self._jobs.running:
            self._supervisor.interrupt(self._interruptions.popleft())
            self._count += 1

    def _record(self, leaf: str, payload: Message) -> None:
        self._last[leaf] = payload
        if leaf == "events" and payload["kind"] in DECISIONS:
            self.decisions.append((self._n, json.loads(json.dumps(payload))))

    def feed(self, inputs: Iterable[tuple[int, Input]]) -> None:
        complete(self._supervisor.start())
        for n, item in inputs:
            self._n = n
            complete(self._supervisor.handle(item))
            self._count += 1

    def result(self, **comparison: Any) -> Replay:
        return Replay(
            loop=self._supervisor.loop.name,
            inputs=self._count,
            decisions=[event for _, event in self.decisions],
            front=self._last.get("front"),
            status=self._last.get("status"),
            **comparison,
        )


def replay_session(store: Store, session: Session) -> Replay:
    """Feed a session's inputs to its loop file and starting snapshot, and compare with what was recorded."""
    recorded = [(n, event) for n, event in store.events(session.id) if event["kind"] in DECISIONS]
    last = max([session.handled, *(n for n, _ in recorded)])
    run = _Run(Loop.parse(session.loop_file), session.snapshot, store.interruptions(session.id))
    run.feed(takewhile(lambda entry: entry[0] <= last, store.inputs(session.id)))
    if store.is_cut(session):
        return run.result(verdict="cut")
    # The service may have been stopped in the middle of an input, or of its start.
    while len(run.decisions) > len(recorded) and (run.decisions[-1][0] > session.handled or not session.handled):
        run.decisions.pop()
    for was, now in zip_longest(recorded, run.decisions):
        if not (was and now and was[0] == now[0] and _agree(was[1], now[1])):
            return run.result(verdict="differ", difference=(was and was[1], now and now[1]))
    return run.result(verdict="match")


def _agree(recorded: Message, replayed: Message) -> bool:
    """Whether they are one decision. A later release may word it otherwise, and add fields."""
    return all(replayed.get(key) == value for key, value in recorded.items() if key not in ("text", "wall"))


def replay_log(log: Log, loop: Loop | None = None) -> Replay:
    """Feed a log's rows as telemetry. The default loop only advises, and knows of no gains in use."""
    run = _Run(loop or Loop.parse(f'name = "log"\n[controller]\nkp = 0.0\nsample_time = {log.dt!r}'), None)
    run.feed(enumerate(_samples(log), 1))
    return run.result()


def _samples(log: Log) -> Iterator[Sample]:
    """Without a set point, a log is taken to be of a loop in manual."""
    before, longest = -math.inf, GAP * log.dt
    for k, t in enumerate(map(float, log.t)):
        if t > before:
            sp = math.nan if log.sp is None else float(log.sp[k])
            gap = k > 0 and t - before > longest
            yield Sample(t, sp, float(log.pv[k]), float(log.op[k]), manual=log.sp is None, gap=gap)
            before = t
