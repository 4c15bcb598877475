"""Models from a stream of telemetry. Each stretch is fitted alone, and a model needs two that agree."""

import functools
import math
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from streamopt.live.intake.types import Sample
from streamopt.live.retuner.regions import Extent
from streamopt.live.retuner.stretches import Cutter, Stretch, as_record, extent_of
from streamopt.tuning.controller import Controller
from streamopt.tuning.identify.actuator import slewed, with_rate_limit
from streamopt.tuning.identify.candidate import Candidate
from streamopt.tuning.identify.drift import NO_DRIFT
from streamopt.tuning.identify.response import AT_REST
from streamopt.tuning.identify.search import pool, search, search_warm_up
from streamopt.tuning.identify.structures import INVERSE_RESPONSE
from streamopt.tuning.identify.uncertainty import Estimate, Knowledge, difference, scaled
from streamopt.tuning.model import Model
from streamopt.tuning.reduction import reduce

# Sizes are of the difference between two frequency responses' logarithms, around crossover: 0.1 is 10 % or 6°.
SAME = 0.15  # what a plant may differ by from move to move, beyond the noise, and be the same
VAGUE, USABLE = 0.3, 0.2  # the largest standard error of a stretch that says anything, and of a model
STRONGER = 0.2  # the most by which the plant may exceed the model where it counts as known
POOLED = 5  # stretches
MIN_FIT = 50.0
TEST = "Step the set point by ten times the noise or more and let pv settle, step op in manual, or send probe."


class _Studied(Knowledge):
    """What one stretch says of the plant, where it lay, and the speed limit that it suggests, or 0."""

    def __init__(self, candidates: Sequence[Candidate], extent: Extent, rate: float) -> None:
        super().__init__(candidates)
        self.extent, self.rate = extent, rate


@dataclass(frozen=True)
class _Memory:
    """The present estimate, the stretches that bear it out, and the latest since that do not."""

    known: Estimate | None
    support: tuple[_Studied, ...] = ()
    rivals: tuple[_Studied, ...] = ()
    rate: float | None = None  # the actuator's speed limit, once two stretches or the health checks have shown it

    @property
    def packed(self) -> bytes:
        """As it is kept between jobs: its hundreds of objects would burden the service's main process."""
        return pickle.dumps(self)


@dataclass(frozen=True)
class Lesson:
    """What a stretch of telemetry said, with a sentence for the operator.

    "new" carries an `estimate` that replaces the present one. "confirmed" bears the present one out, and "doubt"
    contradicts it without yet giving another. "nothing" says nothing either way.
    """

    verdict: Literal["new", "confirmed", "doubt", "nothing"]
    text: str
    estimate: Estimate | None = None
    extent: Extent | None = None  # where the stretches behind it lay
    memory: bytes | None = field(default=None, compare=False, repr=False)
    refines: bool = False  # the new estimate rests on stretches that bore the present one out


class Learner:
    """Takes samples in constant time and memory, and leaves the fitting to a job."""

    def __init__(self, controller: Controller, known: Estimate | None = None) -> None:
        self._controller, self._memory = controller, _Memory(known, rate=known.rate if known else None).packed
        self._cutter = Cutter(controller.output)
        self._news = "No set-point move or manual step has been seen, and steady control says nothing of the plant."

    @property
    def advice(self) -> str:
        """What it is waiting for, and the test to run."""
        return "Recording the step response until pv settles." if self._cutter.is_open else f"{self._news} {TEST}"

    def add(self, sample: Sample) -> Callable[[], Lesson] | None:
        """A job, when a study is due. Hand its result to `take` before the next sample."""
        stretch = self._cutter.add(sample)
        return None if stretch is None else functools.partial(_study, stretch, self._memory, self._controller)

    def recall(self, known: Estimate) -> None:
        """Judge later stretches against the model of another region."""
        self._memory = _Memory(known, rate=pickle.loads(self._memory).rate).packed

    def assume_rate(self, rate: float) -> None:
        """Fit later stretches with this speed limit."""
        self._memory = replace(pickle.loads(self._memory), rate=rate).packed

    def take(self, lesson: Lesson) -> None:
        self._news = lesson.text
        if lesson.memory:
            self._memory = lesson.memory


def _study(stretch: Stretch, packed: bytes, controller: Controller) -> Lesson:
    memory: _Memory = pickle.loads(packed)
    known, record = memory.known, as_record(stretch, controller.sample_time)
    if record is None:
        return Lesson("nothing", "The last step had too few readings, or was small beside the loads.")
    plant = reduce(known.model, controller) if known else None
    if plant and record.period > 20 * plant.delay:
        return Lesson("nothing", "The loop swings too slowly to be unstable: a periodic load is the likely cause.")
    lag = plant.lag if plant else None
    if controller.rate_limit:
        record = replace(slewed(record, controller.rate_limit), rate=0.0)
    found = (search_warm_up if stretch.cause == "start" else search)(record, lag)
    rate = 0.0
    if found and not controller.rate_limit:
        op_range = np.ptp(controller.output) if controller.output else np.nanmax(abs(stretch.rows[:, 3]))
        limited = with_rate_limit(found, memory.rate, lag, float(op_range))
        rate = limited[0].conditions[0].record.rate
        # One stretch alone may have taken a load, or the delay, for a speed limit.
        if rate and (memory.rate or any(0.7 < x.rate / rate < 1.4 for x in (*memory.rivals, *memory.support))):
            found, memory = limited, replace(memory, rate=memory.rate or rate)
    last = _Studied(found, extent_of(stretch), rate) if found else None
    # Only a jump in op shows pv going the wrong way; under a smooth op, that structure fits the controller's reaction.
    unseen = last and last.best.structure == INVERSE_RESPONSE and not len(last.best.conditions[0].record.jumps)
    if last is None or unseen or not last.error <= VAGUE:
        return Lesson("nothing", "The response to the last step could not be told from noise and loads.")
    # A loop that excites itself is explained by its plant, harmonics and all. A load's swings are left to the drift.
    if last.best.conditions[0].drift[1] * record.period > 8 * 2 * math.pi * record.span:
        return Lesson("nothing", "No plant explains the loop's swings: a periodic load is the likely cause.")
    if known and _distance(last, [known.model], known.scatter) <= 1:
        return _refine(last, known, memory, lag)
    agreeing = (*(rival for rival in memory.rivals if _predicts(rival, last)), last)
    # Vague stretches are pooled, but sharp ones come in pairs, so that none from during a change dilutes them.
    if last.error < SAME / 2 and len(agreeing) > 2:
        agreeing = min(agreeing[:-1], key=lambda rival: _distance(last, rival.models, 0.0)), last
    estimate = _estimate(agreeing, lag, known) if len(agreeing) > 1 else None
    slower = estimate and known and estimate.rate and not known.rate
    if estimate and (not known or slower or _shift(estimate, known, last) > math.hypot(SAME, 2 * estimate.scatter)):
        text = f"A model of one stretch predicted the next with a fit of {estimate.fit:.0f} %."
        if (estimate.fit or 0.0) < MIN_FIT:
            text = f"{len(agreeing)} stretches agree on it, though loads move pv as much as op does."
        return Lesson("new", text, estimate, _hull(agreeing), _Memory(estimate, agreeing, rate=memory.rate).packed)
    memory = replace(memory, rivals=(*memory.rivals[2 - POOLED :], last))
    if known:
        text = "The last stretch contradicts the model. One more will tell whether the plant has changed."
        return Lesson("doubt", text, extent=last.extent, memory=memory.packed)
    return Lesson("nothing", "One stretch gave a model, and another must bear it out.", memory=memory.packed)


def _refine(last: _Studied, known: Estimate, memory: _Memory, lag: float | None) -> Lesson:
    """The stretch bears the model out. Replace it only if the latest stretches together know clearly better."""
    agreeing = [earlier for earlier in memory.support if _predicts(earlier, last)]
    support = (*agreeing[1 - POOLED :], last)

    def news(estimate: Estimate | None) -> str | None:
        if estimate and estimate.scatter < min(0.65 * known.scatter, known.scatter - 0.015):
            return "narrow it down"
        if estimate and estimate.rate and not known.rate:
            return "show a speed limit in the actuator"
        drifted = estimate and _shift(estimate, known, last) > max(0.1, 3 * estimate.scatter)
        return "show a drift" if drifted else None

    # The first fit is the quick one, and usually ends the matter.
    if (
        len(support) > 2
        and news(_estimate(support, lag, known, rivals=False))
        and (why := news(new := _estimate(support, lag, known)))
    ):
        return Lesson(
            "new",
            f"The last {len(support)} stretches together {why}.",
            new,
            _hull(support),
            _Memory(new, support, rate=memory.rate).packed,
            refines=True,
        )
    # A vague stretch would bear anything out. To widen the known range, it must rule out a much stronger plant there.
    stronger = float(difference(last.best.model, known.model, last.band).real.mean())
    stronger = max(stronger, _slow_gain(last, known)) if last.is_smooth else stronger
    extent = last.extent if last.error < SAME and stronger + last.error < STRONGER else None
    return Lesson(
        "confirmed",
        "The last stretch bore the model out.",
        extent=extent,
        memory=_Memory(known, support, rate=memory.rate).packed,
    )


def _hull(stretches: Sequence[_Studied]) -> Extent:
    return functools.reduce(Extent.__or__, (stretch.extent for stretch in stretches))


def _shift(new: Estimate, old: Estimate, last: Knowledge) -> float:
    return float(abs(difference(new.model, old.model, last.band)).max())


def _distance(stretch: Knowledge, models: Sequence[Model], error: float) -> float:
    """How far the nearest of `models`, with this standard error, is from a stretch's or its rivals.

    Up to 1, they may be the same plant.
    """
    # A model that takes a lag for delay is right up to its own crossover, and is not asked for more.
    crossover = 0.45 / reduce(models[0], Controller(sample_time=stretch.best.dt)).delay
    omega = stretch.band * np.clip(crossover / stretch.band[0], 0.5, 1)
    allowed = np.hypot(SAME, 2.5 * np.hypot(np.maximum(abs(stretch.errors(omega)), stretch.error), error))
    return min(float((abs(difference(a, b, omega)) / allowed).max()) for a in stretch.models for b in models)


def _explained(source: Knowledge, stretch: Knowledge) -> float:
    """The fit, in percent, of one stretch's model in a free run on another."""
    conditions = stretch.best.conditions[0]._replace(drift=NO_DRIFT)
    idle = replace(source.best, gain=0.0).residual(conditions._replace(start=AT_REST, loads=()))
    return max(0.0, float(100 * (1 - np.linalg.norm(source.best.residual(conditions)) / np.linalg.norm(idle))))


def _predicts(earlier: Knowledge, later: Knowledge) -> bool:
    """Whether the model of one stretch is near that of another, and simulates it nearly as well as its own does."""
    if earlier.best.direction != later.best.direction or _distance(later, earlier.models, earlier.error) > 1:
        return False
    own = _explained(later, later)
    return own < 80 or _explained(earlier, later) >= own - 15  # under much drift, a free run tells little


def _estimate(
    stretches: Sequence[Knowledge], lag: float | None, known: Estimate | None, *, rivals: bool = True
) -> Estimate | None:
    """Where the stretches differ by more than their noise explains, as on a nonlinear plant, the excess counts too.

    Smooth ones can show a new gain, but cannot rule out the `known` lags and delay, which stay as a variant.
    """
    found = pool([stretch.candidates for stretch in stretches], lag, rivals=rivals)
    if not found or not (pooled := Knowledge(found)).error <= USABLE:
        return None
    apart = np.array([difference(stretch.best.model, pooled.best.model, pooled.band) for stretch in stretches])
    own = np.array([stretch.errors(pooled.band) for stretch in stretches])
    gain, phase = (np.median(part(apart) ** 2 - part(own) ** 2, axis=0).clip(min=0) for part in (np.real, np.imag))
    others = []
    if known and pooled.is_smooth and known.model.direction == pooled.best.direction:
        others = [scaled(known.model, math.exp(_slow_gain(pooled, known)))]
    return pooled.estimate(_explained(*stretches[-2:]), np.sqrt(gain) + 1j * np.sqrt(phase), others)


def _slow_gain(found: Knowledge, known: Estimate) -> float:
    """The logarithm of the factor by which a plant is stronger than the known one, at the pace of its test."""
    omega = np.array([2 * math.pi / found.best.conditions[-1].record.span])
    return float(difference(found.best.model, known.model, omega).real[0])
