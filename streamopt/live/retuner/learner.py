"""Models from a stream of telemetry. Each stretch is fitted alone, and a model needs two that agree."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from streamopt.live.intake.types import Sample
from streamopt.live.retuner.estimate import Estimate, Finding
from streamopt.live.retuner.fitting import Guess, explained, fit_one, fit_together, prepare, response
from streamopt.live.retuner.stretches import Cutter, Stretch
from streamopt.tuning.controller import Controller
from streamopt.tuning.model import Model
from streamopt.tuning.reduction import reduce

# Sizes are of the difference between two frequency responses' logarithms, around crossover: 0.1 is 10 % or 6°.
SAME = 0.15  # what a plant may differ by from move to move, beyond the noise, and be the same
VAGUE = 0.25  # a stretch with a larger standard error says nothing
LEAST_DOUBT = 0.02
POOLED = 5  # stretches
MIN_FIT = 50.0
TEST = "Step the set point by ten times the noise or more and let pv settle, step op in manual, or send probe."


@dataclass(frozen=True)
class _Memory:
    """The present estimate, the stretches that bear it out, and the last two since that do not."""

    known: Estimate | None
    support: tuple[Guess, ...] = ()
    rivals: tuple[Guess, ...] = ()


@dataclass(frozen=True)
class _Studied(Finding):
    memory: _Memory | None = field(default=None, compare=False, repr=False)


class Learner:
    """Takes samples in constant time and memory, and leaves the fitting to a job."""

    def __init__(self, controller: Controller, known: Estimate | None = None) -> None:
        self._controller, self._memory = controller, _Memory(known)
        self._cutter = Cutter(controller.output)
        self._news = "No set-point move or manual step has been seen, and steady control says nothing of the plant."

    @property
    def advice(self) -> str:
        """What it is waiting for, and the test to run."""
        return "Recording the step response until pv settles." if self._cutter.is_open else f"{self._news} {TEST}"

    def add(self, sample: Sample) -> Callable[[], Finding] | None:
        """A job, when a study is due. Hand its result to `take` before the next sample."""
        stretch = self._cutter.add(sample)
        return None if stretch is None else partial(_study, stretch, self._memory, self._controller)

    def take(self, finding: Finding) -> None:
        self._news = finding.text
        if isinstance(finding, _Studied) and finding.memory:
            self._memory = finding.memory


def _study(stretch: Stretch, memory: _Memory, controller: Controller) -> Finding:
    known = memory.known
    trace = prepare(stretch, controller.sample_time)
    if trace is None:
        return Finding("nothing", "The last move had too few readings, or was small beside the loads.")
    plant = reduce(known.model, controller) if known else None
    if plant and trace.period > 40 * plant.delay:
        return Finding("nothing", "The loop swings too slowly to be unstable: a periodic load is the likely cause.")
    lag = plant.lag if plant else None
    guess = fit_one(trace, lag)
    if not _error(guess) <= VAGUE or not explained(guess, guess.traces[0]) >= MIN_FIT:
        return Finding("nothing", "The response to the last step could not be told from noise and loads.")
    if known and _distance(guess, known.model, known.scatter) <= 1:
        return _refine(guess, known, memory.support, lag)
    if rival := next((rival for rival in memory.rivals if _predicts(rival, guess)), None):
        estimate = _estimate([rival, guess], lag, explained(rival, guess.traces[0]))
        if known is None or _shift(estimate, known, guess.band) > math.hypot(SAME, 2 * estimate.scatter):
            text = f"A model of one stretch predicted the next with a fit of {estimate.fit:.0f} %."
            return _Studied("new", text, estimate, _Memory(estimate, (rival, guess)))
    memory = replace(memory, rivals=(guess, *memory.rivals[:1]))
    if known:
        text = "The last stretch contradicts the model. One more will tell whether the plant has changed."
        return _Studied("doubt", text, memory=memory)
    return _Studied("nothing", "One stretch gave a model, and another must bear it out.", memory=memory)


def _refine(guess: Guess, known: Estimate, support: tuple[Guess, ...], lag: float | None) -> Finding:
    """The stretch bears the model out. Replace it only if the latest stretches together know clearly better."""
    agreeing = [earlier for earlier in support if _predicts(earlier, guess)]
    support = (*agreeing[1 - POOLED :], guess)
    if len(support) > 2:
        estimate = _estimate(list(support), lag, explained(support[-2], guess.traces[0]))
        shift = _shift(estimate, known, guess.band)
        sharper = estimate.scatter < min(0.65 * known.scatter, known.scatter - 0.015)
        if sharper or (shift > max(0.1, 3 * estimate.scatter) and estimate.scatter <= VAGUE):
            text = f"The last {len(support)} stretches together {'narrow it down' if sharper else 'show a drift'}."
            return _Studied("new", text, estimate, _Memory(estimate, support))
    return _Studied("confirmed", "The last stretch bore the model out.", memory=_Memory(known, support))


def _shift(new: Estimate, old: Estimate, omega: np.ndarray) -> float:
    return float(abs(np.log(response(new.model, omega) / response(old.model, omega))).max())


def _error(guess: Guess) -> float:
    return float(abs(guess.errors(guess.band)).mean())


def _distance(guess: Guess, model: Model, error: float) -> float:
    """How far a model with this standard error is from a guess; up to 1, they may be the same plant."""
    omega = guess.band
    apart = abs(np.log(response(guess.model, omega) / response(model, omega)))
    return float((apart / np.hypot(SAME, 2.5 * np.hypot(abs(guess.errors(omega)), error))).max())


def _predicts(earlier: Guess, later: Guess) -> bool:
    """Whether the model of one stretch is near that of another, and simulates it nearly as well as its own does."""
    if earlier.sign != later.sign or _distance(later, earlier.model, _error(earlier)) > 1:
        return False
    foreign, own = (explained(guess, later.traces[0]) for guess in (earlier, later))
    return foreign >= max(MIN_FIT, own - 15)


def _estimate(guesses: list[Guess], lag: float | None, fit: float) -> Estimate:
    """The pooled model, with variants two standard errors away in the directions that cost robustness.

    Where the stretches differ by more than their noise explains, as on a nonlinear plant, the excess counts in full.
    """
    pooled = fit_together(guesses, lag)
    model, omega = pooled.model, pooled.band
    apart = np.log([response(guess.model, omega) / response(model, omega) for guess in guesses])
    own, errors = np.array([guess.errors(omega) for guess in guesses]), pooled.errors(omega)
    gain, phase = (
        np.sqrt(part(errors) ** 2 + np.median(part(apart) ** 2 - part(own) ** 2, axis=0).clip(min=0))
        for part in (np.real, np.imag)
    )
    more = math.exp(2 * float(gain.mean().clip(LEAST_DOUBT, 1)))
    later = 2 * float(phase[1].clip(LEAST_DOUBT, 1) / omega[1])
    variants = replace(model, num=(model.num[0] * more,)), replace(model, delay=model.delay + later)
    return Estimate(model, variants, fit, max(float(np.hypot(gain, phase).mean()), LEAST_DOUBT))
