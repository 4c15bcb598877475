"""Which of the signals heard are one loop's pv, op and the rest. Where two remain, the user is asked."""

import re
from collections.abc import Callable, Sequence
from difflib import get_close_matches
from functools import cache
from heapq import nlargest
from itertools import takewhile

from streamopt.errors import InputError
from streamopt.live.setup.behaviour import follows, reaction
from streamopt.live.setup.heard import Series

# Takes the flag that would have answered, the question, and the likely answers. It may raise InputError.
Ask = Callable[[str, str, Sequence[str]], str]

MAX_MOVING = 30  # moving signals, of which every pair is compared
MAX_RIVALS = 200


def nearness(one: Series, other: Series) -> tuple[bool, int, int]:
    levels = zip(*([*series.topic.split("/"), *series.path] for series in (one, other)), strict=False)
    shared = list(takewhile(lambda pair: pair[0] == pair[1], levels))
    return one.topic == other.topic, len(one.parts & other.parts), len(shared)


def esphome_node(series: Series) -> str | None:
    match = re.fullmatch(r"(.+)/(sensor/[^/]+|climate/[^/]+/[^/]+)/state", series.topic)
    return match[1] if match and not series.path else None


def _moving(among: list[Series]) -> list[Series]:
    return [series for series in among if series.role in ("", "pv", "op") and series.moves]


def _best(rivals: list[Series], *merits: Callable[[Series], object]) -> list[Series]:
    """Those that are best by the first merit, among them by the second, and so on."""
    for merit in merits:
        if len(rivals) > 1:
            scores: list = [merit(series) for series in rivals]
            top = max(scores)
            rivals = [series for series, score in zip(rivals, scores, strict=True) if score == top]
    return rivals


class Roles:
    """Finds pv and op at once, unless they are given, and the other signals of their device on request."""

    def __init__(self, name: str, heard: list[Series], ask: Ask, pv: str | None, op: str | None) -> None:
        self.heard, self._ask = heard, ask
        self._reaction = cache(reaction)
        self._numeric = [series for series in heard if series.numbers]
        given = self.named("--pv", pv) if pv else None
        self.op = self.named("--op", op) if op else self._one("--op", "op, the PID's output", self._ops(name, given))
        self.pv = given or self._one("--pv", "pv, the measurement", self._pvs(self.op))
        self.direction = self._reaction(self.pv, self.op)

    def named(self, flag: str, label: str) -> Series:
        """The signal with this label, or the only one whose label ends so."""
        found = [series for series in self.heard if series.label == label]
        found = found or [s for s in self.heard if s.label.endswith(tuple(mark + label for mark in "/:."))]
        if not found:
            near = get_close_matches(label, [series.label for series in self.heard], n=1)
            hint = f"Did you mean {near[0]!r}?" if near else "Give TOPIC or TOPIC:PATH, or raise --duration."
            raise InputError(f"{flag}: {label!r} was not heard. {hint}")
        return self._one(flag, repr(label), found)

    def _one(self, flag: str, what: str, rivals: list[Series]) -> Series:
        if not rivals and not self._numeric:
            raise InputError("No number was heard. Have the device publish JSON, or one number on each topic.")
        if len(rivals) == 1:
            return rivals[0]
        likely = rivals or sorted((s for s in self._numeric if s.role in ("", "pv", "op")), key=lambda s: not s.moves)
        return self.named(flag, self._ask(flag, f"Which signal is {what}?", [series.label for series in likely]))

    def _claiming(self, role: str) -> list[Series]:
        return [series for series in self._numeric if series.role == role]

    def _moving_near(self, anchor: Series) -> list[Series]:
        others = (series for series in _moving(self._numeric) if series is not anchor)
        return nlargest(MAX_MOVING, others, key=lambda series: nearness(series, anchor))

    def _ops(self, name: str, pv: Series | None) -> list[Series]:
        if pv:
            ops = _best(self._claiming("op"), lambda op: nearness(op, pv))
            tied = [op for op in self._moving_near(pv) if self._reaction(pv, op)]
            ops = [op for op in ops if op is not pv and not self._foreign(op, pv)]
            return _best(ops, lambda op: op in tied, lambda op: -op.rank) or tied
        word = re.compile(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", re.IGNORECASE)
        pool = _best(self._numeric, lambda s: bool(word.search(s.label)), lambda s: name in s.topic.split("/"))
        ops = [series for series in pool if series.role == "op"]
        if not ops and len(called := [series for series in pool if series.role == "pv"]) == 1:
            return self._ops(name, called[0])
        if len(ops) > MAX_RIVALS:
            return ops
        moving = moving if len(moving := _moving(pool)) <= MAX_MOVING else []
        steady = [series for series in pool if series.role in ("", "sp")][:MAX_RIVALS]
        pvs = [y for y in moving if y.role == "pv" or any(follows(y, sp) for sp in steady if sp is not y)]
        pvs = [y for y in pvs if not any(self._reaction(y, op) for op in ops)]
        tied = [u for u in moving if not u.role and any(self._reaction(y, u) for y in pvs if y is not u)]
        # The ops of one device compete. Those of different devices never do, and one without a pv is no loop's.
        devices: dict[Series, list[Series]] = {}
        for op in ops:
            if pvs := [y for y in self._near_pvs(op) if not self._has_nearer_op(y, op, ops)]:
                devices.setdefault(pvs[0], []).append(op)
        merits = lambda op: any(self._reaction(y, op) for y in self._near_pvs(op)), lambda op: -op.rank
        return [op for rivals in devices.values() for op in _best(rivals, *merits)] + tied or ops

    @staticmethod
    def _has_nearer_op(pv: Series, op: Series, ops: list[Series]) -> bool:
        """Whether an op elsewhere has the better claim to this pv, which shares no topic with `op`."""
        return pv.topic != op.topic and any(nearness(pv, other) > nearness(pv, op) for other in ops)

    def _near_pvs(self, op: Series) -> list[Series]:
        pvs = [series for series in self._claiming("pv") if series is not op]
        if node := esphome_node(op):  # the climate repeats its sensor, with fewer decimals
            pvs = [series for series in pvs if esphome_node(series) == node]
            shown = [series.numbers[-1] for series in pvs if "/climate/" in series.topic]
            same = [y for y in pvs if "/sensor/" in y.topic and all(abs(y.numbers[-1] - x) < 0.5 for x in shown)]
            return same or pvs
        nearest = _best(pvs, lambda pv: nearness(pv, op))
        return [pv for pv in nearest if nearness(pv, op)[1] or "/" not in pv.topic + op.topic]

    def _pvs(self, op: Series) -> list[Series]:
        pvs = self._near_pvs(op)
        tied = [pv for pv in self._moving_near(op) if pv.role != "op" and self._reaction(pv, op)]
        if tied and not any(pv.rank == 0 or self._reaction(pv, op) for pv in pvs):
            return tied + pvs  # names and behaviour disagree, unless there are no names
        return _best(pvs, lambda pv: -pv.rank, lambda pv: bool(self._reaction(pv, op)))

    def _foreign(self, series: Series, *ours: Series) -> bool:
        """Whether it lies nearer to another device's pv or op than to ours, or has nothing in common with ours."""
        if node := esphome_node(ours[0]):
            return esphome_node(series) != node
        near = max(nearness(series, one) for one in ours)
        if not near[1] and nearness(ours[0], ours[-1])[1] and "/" in series.topic + ours[0].topic:
            return True
        topics = {one.topic for one in ours}
        others = (s for s in self._numeric if s.role in ("pv", "op") and s is not series and s not in ours)
        return any(nearness(series, s) > near for s in others if s.topic not in topics or s.role == ours[0].role)

    def rivals(self, role: str) -> list[Series]:
        """The device's signals whose names claim this role best."""
        ours = self.op, self.pv
        found = [series for series in self.heard if series.role == role and series not in ours]
        if role in ("kp", "ki", "kd"):  # a p that moves is a term, and then so are i and d
            terms = {s.parent for s in self.heard if s.role in ("kp", "ki", "kd") and s.rank and s.moves}
            found = [series for series in found if not (series.rank and series.parent in terms)]
        found = _best(found, lambda series: max(nearness(series, one) for one in ours))
        return _best([s for s in found[:MAX_RIVALS] if not self._foreign(s, *ours)], lambda series: -series.rank)

    def find(self, flag: str, role: str) -> Series | None:
        rivals = [series for series in self.rivals(role) if series.numbers]
        if role == "sp" and not rivals:
            steady = [s for s in self._numeric if not s.role and s not in (self.pv, self.op) and follows(self.pv, s)]
            rivals = [series for series in steady[:MAX_RIVALS] if not self._foreign(series, self.op, self.pv)]
        return self._one(flag, role, rivals) if rivals else None
