"""From fitted candidates to what is known of a plant: a model, and the others that the data cannot rule out.

Sizes are of the difference between two frequency responses' logarithms, around crossover: 0.1 is 10 % or 6°.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from streamopt.tuning import reduction
from streamopt.tuning.controller import Controller
from streamopt.tuning.identify.candidate import Candidate, Conditions
from streamopt.tuning.identify.regression import independent_samples
from streamopt.tuning.identify.search import criterion
from streamopt.tuning.identify.structures import INVERSE_RESPONSE, OPEN_LOOP_UNSTABLE, SECOND
from streamopt.tuning.model import Model

LEAST_DOUBT = 0.02
RIVAL, OTHER_SIGN = 6.0, 12.0  # in Akaike's criterion: how far behind the best a rival, or the other sign, still counts
MOST_RIVALS = 3


@dataclass(frozen=True)
class Estimate:
    """A model, and the other `variants` that the data cannot rule out.

    `fit` is in percent; None for a model from elsewhere. `scatter` is the relative size of the differences that fits
    of an unchanged plant show.
    """

    model: Model
    variants: tuple[Model, ...] = ()
    fit: float | None = None
    scatter: float = 0.0
    rate: float | None = None  # the actuator's speed limit in op a second, if one was seen

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Estimate":
        """From what `dataclasses.asdict` made of one."""
        variants = tuple(Model(**variant) for variant in saved["variants"])
        return cls(Model(**saved["model"]), variants, saved["fit"], saved["scatter"], saved.get("rate"))


def frequency_response(model: Model, omega: np.ndarray) -> np.ndarray:
    s = 1j * np.asarray(omega)
    num, den = (reduce(lambda total, c: total * s + c, part) for part in (model.num, model.den))
    return np.asarray(num / den * np.exp(-model.delay * s))


def difference(model: Model, other: Model, omega: np.ndarray) -> np.ndarray:
    """Log gain as the real part, and phase as the imaginary."""
    return np.asarray(np.log(frequency_response(model, omega) / frequency_response(other, omega)))


def spread(model: Model, variants: Sequence[Model], omega: float) -> tuple[float, float]:
    """At `omega`: the percent by which a variant's gain is the highest, and the seconds by which one is the latest."""
    apart = np.array([difference(variant, model, np.array([omega]))[0] for variant in (model, *variants)])
    return float(100 * np.expm1(apart.real.max())), float(-apart.imag.min() / omega)


def scaled(model: Model, factor: float = 1.0, later: float = 0.0) -> Model:
    return replace(model, num=tuple(factor * c for c in model.num), delay=model.delay + later)


def _colour(candidate: Candidate, conditions: Conditions) -> float:
    """How many of the whitened errors are worth one independent one. Those below the noise floor do no harm."""
    residual = candidate.residual(conditions)
    return len(residual) / independent_samples(residual) * min(1.0, float(residual.var()) / conditions.record.floor)


class Knowledge:
    """What a search says of a plant. `candidates` has the likeliest first."""

    def __init__(self, candidates: Sequence[Candidate]) -> None:
        # Errors that the disturbance model leaves coloured are worth fewer samples, in every comparison.
        self.colour = max(1.0, float(np.mean([_colour(candidates[0], each) for each in candidates[0].conditions])))
        least = min(each.misfit for each in candidates)
        tempered = [replace(each, misfit=(each.misfit - least) / self.colour) for each in candidates]
        self.candidates = sorted((each for each in tempered if each.misfit < 40), key=criterion)
        self.best = self.candidates[0]
        least = min(criterion(each, 2.0) for each in self.candidates)
        self._behind = [criterion(each, 2.0) - least for each in self.candidates]

    @cached_property
    def band(self) -> np.ndarray:
        """Where a well-tuned loop crosses over, and where its Ms peaks, in rad/s."""
        best = self.best
        omega = np.geomspace(1e-2 / best.conditions[0].record.span, math.pi / best.dt, 200)
        phase = best.log_response(omega).imag - omega * (best.dt / 2 + best.model.delay - best.delay)
        above = np.flatnonzero(phase > -math.pi)
        return np.array([0.25, 0.7]) * omega[above[-1] if above.size else -1]

    @property
    def rivals(self) -> list[tuple[Candidate, float]]:
        """The other candidates that explain the data about as well, each with how far it is behind."""
        pairs = zip(self.candidates[1:], self._behind[1:], strict=True)
        return [(each, behind) for each, behind in pairs if behind < RIVAL][:MOST_RIVALS]

    @property
    def models(self) -> list[Model]:
        """The best model, then its rivals'."""
        return [self.best.model, *(rival.model for rival, _ in self.rivals)]

    @property
    def sign_is_open(self) -> bool:
        pairs = zip(self.candidates, self._behind, strict=True)
        return any(each.direction != self.best.direction and behind < OTHER_SIGN for each, behind in pairs)

    @property
    def is_smooth(self) -> bool:
        """Whether all tests were slow moves, which hardly tell delay, lesser lags and inverse response apart."""
        return all(each.record.smooth and not each.record.period for each in self.best.conditions)

    @property
    def responds_early(self) -> bool:
        """Whether pv moves a long way during a long dead time, which then only puts op's effect somewhere else."""
        record, delay = self.best.conditions[0].record, self.best.delay
        t, pv, _ = record.pv
        during = pv[(t >= record.first_move) & (t <= record.first_move + 0.8 * delay)]
        is_long = delay > (0.05 if record.rested else 0.2) * record.span and len(during) > 5
        return bool(is_long and np.ptp(np.convolve(during, np.ones(3) / 3, "valid")) > 0.25 * np.ptp(pv))

    def errors(self, omega: np.ndarray, candidate: Candidate | None = None) -> np.ndarray:
        """Standard errors of a candidate's response, by default the best one's, in the form of `difference`."""
        fit = candidate or self.best
        moved = [fit.log_response(omega, fit.x + 1e-5 * (np.arange(len(fit.x)) == k)) for k in fit.structure.free]
        slopes = np.vstack([np.ones(len(omega)), (moved - fit.log_response(omega)) / 1e-5])
        gain, phase = (np.sqrt(abs((part * (fit.covariance @ part)).sum(0))) for part in (slopes.real, slopes.imag))
        return np.asarray(math.sqrt(self.colour) * (gain + 1j * phase))

    @cached_property
    def error(self) -> float:
        """The standard error around crossover, with a rival's distance counted as two.

        A loop that is many times faster than its plant is of use even if it must cross over lower than it could.
        """
        if self.sign_is_open or self.responds_early:
            return math.inf
        lower = np.clip(6 / (self.band[0] * self.best.time_scale or 1.0), 0.25, 1.0) if self.best.time_scale else 1.0
        return min(self._error_at(share * self.band) for share in {1.0, lower})

    def _error_at(self, omega: np.ndarray) -> float:
        apart = [abs(difference(each.model, self.best.model, omega)).mean() / 2 for each, _ in self.rivals]
        return float(max([abs(self.errors(omega)).mean(), *apart]))

    def estimate(self, fit: float, excess: np.ndarray | complex = 0j, others: Sequence[Model] = ()) -> Estimate:
        """The best model, with variants two standard errors away in the directions that cost robustness.

        `excess` is a further error over the `band`, and `others` are further models to allow for.
        """
        errors = self.errors(self.band)
        errors = np.hypot(errors.real, np.real(excess)) + 1j * np.hypot(errors.imag, np.imag(excess))
        more, later = self._margins(errors, 2.0)
        model = self.best.model
        variants = [scaled(model, more), scaled(model, 1.0, later), *self._sharper_inverse()]
        for variant in (*others, *self._without_minor_lag(), *self._with_one_lag(), *self._rival_models()):
            omega = np.r_[self.band, 2 * self.band[1]]
            if all(abs(difference(variant, kept, omega)).max() > 2 * LEAST_DOUBT for kept in (model, *variants)):
                variants.append(variant)
        rates = [each.record.rate for each in self.best.conditions if each.record.rate]
        scatter = max(float(abs(errors).mean()), LEAST_DOUBT)
        return Estimate(model, tuple(variants), fit, scatter, float(np.median(rates)) if rates else None)

    def _without_minor_lag(self) -> Iterator[Model]:
        """The model with most of its lesser lag as delay, if the errors left reach crossover.

        A real plant has many small lags, and a derivative that cancels the one fitted in their place is too bold.
        Only a fit down to the noise shows that it is a single lag.
        """
        best, cutoff = self.best, np.median([each.drift[1] / each.record.span for each in self.best.conditions])
        if SECOND not in best.structure.free or cutoff < self.band[0]:
            return
        poles, delay = best.roots[0].copy(), best.model.delay
        if abs(poles[0].imag) > abs(poles[0].real) or poles[0].real > 0:
            return
        main, minor = sorted(abs(poles[:2]))
        share = 0.8
        if len(best.conditions) > 1:  # tests that agree vouch for the delay's error
            share = min(share, 4 * minor * (delay + best.dt) * math.sqrt(self.colour * best.covariance[1, 1]))
        poles[:2] = -main / (1 + 0.25 * share * main / minor), -minor / (1 - 1.24 * share)
        den = np.poly(poles).real
        yield Model(best.model.num, tuple((den / den[-2 if main == 0 else -1]).tolist()), delay + share / minor)

    def _with_one_lag(self) -> Iterator[Model]:
        """The model by the half rule, if the tests were smooth."""
        best = self.best
        if self.is_smooth and SECOND in best.structure.free and best.structure != OPEN_LOOP_UNSTABLE:
            gain, lag, _, delay = reduction.reduce(best.model, Controller(sample_time=best.dt))
            yield Model((gain / lag,), (1.0, 0.0 if best.structure.integrates else 1 / lag), delay - best.dt / 2)

    def _rival_models(self) -> Iterator[Model]:
        """Each is moved toward danger by as many of its own errors as keep it a rival."""
        for rival, behind in self.rivals:
            yield scaled(
                rival.model, *self._margins(self.errors(self.band, rival), 1.2 * math.sqrt(1 - behind / RIVAL))
            )

    def _sharper_inverse(self) -> Iterator[Model]:
        """Derivative action meets an inverse response far above crossover, where its lesser lag sets the gain."""
        best = self.best
        if best.structure == INVERSE_RESPONSE:
            place = 1 + best.structure.free.index(SECOND)
            shift = min(2 * math.sqrt(self.colour * best.covariance[place, place]), 1.2)
            x = best.x - shift * (np.arange(len(best.x)) == SECOND)
            yield replace(best, x=x, gain=best.gain * math.exp(shift)).model

    def _margins(self, errors: np.ndarray, count: float) -> tuple[float, float]:
        """The factor on the gain and the added delay that `count` errors amount to."""
        gain, phase = errors.real.mean().clip(LEAST_DOUBT, 1), errors.imag[1].clip(LEAST_DOUBT, 4)
        return math.exp(count * gain), float(count * phase / self.band[1])
