"""One structure fitted to one or more records, by maximum likelihood."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np

from streamopt.tuning.identify import structures
from streamopt.tuning.identify.drift import drifts, kalman, log_determinant
from streamopt.tuning.identify.record import Record
from streamopt.tuning.identify.regression import (
    START_PRICE,
    add_priors,
    compare,
    damped_step,
    normal_equations,
    products,
    reduced,
)
from streamopt.tuning.identify.response import AT_REST, STEPPED, responses
from streamopt.tuning.identify.structures import LAG, LOADS, Structure, roots
from streamopt.tuning.model import Model

LOAD_PRICE = 18.0  # in -2 log likelihood: what a load step must explain
_ITERATIONS = 25


class Conditions(NamedTuple):
    """What else moved pv in a record: its drift, how it started, and load steps, at these shares of its length."""

    record: Record
    drift: tuple[float, float]
    start: int
    loads: tuple[float, ...] = ()

    @property
    def filter(self) -> np.ndarray:
        return kalman(self.record.pv[0], self.record.pv[2], self.record.dt, *self.drift)

    @property
    def load_times(self) -> np.ndarray:
        return self.record.pv[0, 0] + np.array(self.loads) * self.record.span


@dataclass(frozen=True, eq=False)
class Candidate:
    """A plant with parameters `x`. `misfit` is -2 log of the likelihood and the priors, with the conditions' price.

    `hessian` is by the gain's logarithm, the structure's free parameters and the times of the loads.
    """

    structure: Structure
    x: np.ndarray
    conditions: tuple[Conditions, ...]
    gain: float = math.nan
    misfit: float = math.inf
    hessian: np.ndarray | None = None

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of the gain's logarithm and the free parameters."""
        assert self.hessian is not None
        kept = 1 + len(self.structure.free)
        return np.linalg.inv(self.hessian)[:kept, :kept].copy()  # a view would round unlike its pickled copy

    @property
    def dt(self) -> float:
        return self.conditions[0].record.dt

    @cached_property
    def roots(self) -> tuple[np.ndarray, float, float]:
        return roots(self.x, self.structure.poles, self.structure.zero, self.dt)

    @property
    def delay(self) -> float:
        return self.roots[2]

    @cached_property
    def time_scale(self) -> float:
        """The main lag, or 1 / ω of a resonance; of an integrator, the lag beside it."""
        poles = self.roots[0][: -1 if self.structure.zero == structures.CREEP else None]
        poles = poles[poles != 0]
        return float(1 / abs(poles[0]) if poles.imag.any() else (1 / abs(poles)).sum())

    @property
    def direction(self) -> int:
        """The sign that a controller needs."""
        return 1 if self.gain > 0 else -1

    @cached_property
    def model(self) -> Model:
        """Its delay is at least half a sample, since none at all promises that any gain is safe."""
        poles, lead, delay = self.roots
        den = reduce(np.convolve, ([1, -pole] for pole in poles), np.ones(1)).real
        lowest = den[-2 if self.structure.integrates else -1]
        num = np.array([lead, 1.0]) * self.gain / lowest
        return Model(tuple(num.tolist()), tuple((den / lowest).tolist()), max(delay, self.dt / 2))

    def log_response(self, omega: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
        """Log of the frequency response over `direction`, with the phase unwrapped."""
        poles, lead, delay = self.roots if x is None else roots(x, self.structure.poles, self.structure.zero, self.dt)
        s = 1j * omega
        return np.asarray(np.log(abs(self.gain) * (lead * s + 1)) - delay * s - np.log(s[:, None] - poles).sum(axis=1))

    def rows(self, conditions: Conditions, t: np.ndarray, op: np.ndarray | None = None) -> np.ndarray:
        """Its `responses` at the times `t`, to the record's op unless another is given."""
        op, kind = conditions.record.op if op is None else op, self.structure
        return responses(self.x, kind.poles, kind.zero, self.dt, conditions.load_times, conditions.start, op, t)

    def residual(self, conditions: Conditions) -> np.ndarray:
        """The whitened errors."""
        record, kind, x = conditions.record, self.structure, np.concatenate([self.x, conditions.loads])
        given = self.dt, conditions.start, record.op, record.pv, conditions.filter
        response, readings = reduced(x, kind.poles, kind.zero, *given)
        return np.asarray(readings - self.gain * response)[1:]

    def adapted(self, conditions: Conditions) -> tuple[Conditions, float]:
        """The likeliest drift and start of a record under this plant, and its misfit with them."""
        record, kind, x = conditions.record, self.structure, np.concatenate([self.x, conditions.loads])
        choices = drifts(record.span / record.dt)
        gain = self.gain if len(self.conditions) > 1 or record is not self.conditions[0].record else math.nan
        given = self.dt, record.op, record.pv, record.floor, record.rested, choices, gain, record.sign
        table = compare(x[None], kind.poles, kind.zero, *given)[0]
        drift, start = divmod(int(table.argmin()), table.shape[1])
        best = conditions._replace(drift=tuple(choices[drift].tolist()), start=start)
        return best, float(table[drift, start]) + LOAD_PRICE * len(conditions.loads)


def refine(start: Candidate, known_lag: float | None = None, worst: float = math.inf) -> Candidate:
    """Fit the parameters and the conditions in turn, until they suit each other or the misfit stays over `worst`."""
    best = descend(start, known_lag)
    for _ in range(3):
        conditions = tuple(best.adapted(each)[0] for each in best.conditions)
        if all(new[1:] == old[1:] for new, old in zip(conditions, best.conditions, strict=True)):
            break
        best = descend(replace(best, conditions=conditions), known_lag)
        if best.misfit > worst:
            break
    return best


def descend(start: Candidate, known_lag: float | None = None) -> Candidate:
    """Levenberg-Marquardt within bounds, under fixed conditions. With one record, its loads' times move too."""
    problem = _Problem(start, known_lag)
    x, damping = problem.origin, 1e-4
    value, gain, equations = problem.linearise(x)
    for _ in range(_ITERATIONS):
        moved, fall = damped_step(equations, damping, x, problem.free, problem.low, problem.high)
        if not fall > 0.1:  # far below what could tell two models apart
            break
        trial = problem.linearise(moved)
        if trial[0] < value:
            x, (value, gain, equations), damping = moved, trial, damping / 10
        else:
            damping = max(10 * damping, 0.003)
    return problem.candidate(x, value, gain, equations[:-1])


@lru_cache(maxsize=64)
def _setting(
    kind: Structure, dt: float, span: float, period: float, loads: int, known_lag: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """The bounds of the parameters and the loads' times, the places of the free ones, and the priors."""
    low, high = structures.bounds(kind, dt, span, 0.5 * period or 0.6 * span)
    free = np.array([*kind.free, *range(LOADS, LOADS + loads)])
    priors = structures.priors(kind, known_lag, oscillation=period > 0)
    return np.concatenate([low, np.zeros(loads)]), np.concatenate([high, np.ones(loads)]), free, priors


class _Problem:
    """The misfit of a structure as a function of its parameters, with the gain solved for."""

    def __init__(self, start: Candidate, known_lag: float | None) -> None:
        self._start, kind, records = start, start.structure, [each.record for each in start.conditions]
        self._filters = [each.filter for each in start.conditions]
        self._loads = start.conditions[0].loads if len(records) == 1 else ()
        span, period = max(record.span for record in records), min(record.period for record in records)
        self.low, self.high, self.free, self._priors = _setting(
            kind, start.dt, span, period, len(self._loads), known_lag
        )
        self.origin = np.minimum(np.maximum(np.concatenate([start.x, self._loads]), self.low), self.high)
        self._sizes = np.array([(record.pv.shape[1] - 1.0, record.floor) for record in records])
        self._weights = np.ones(1) if len(records) == 1 else None

    def linearise(self, x: np.ndarray) -> tuple[float, float, np.ndarray]:
        """As `normal_equations`, with the priors."""
        kind, n, dt = self._start.structure, 1 + len(self.free), self._start.dt
        parts = np.empty((len(self._filters), 2 * n, 2 * n))
        for r, (record, _, start, loads) in enumerate(self._start.conditions):
            own = x if self._loads or not loads else np.concatenate([x, loads])
            parts[r] = products(
                own, self.free, kind.poles, kind.zero, dt, start, record.op, record.pv, self._filters[r]
            )
        if self._weights is None:  # each record counts by how well it can be fitted alone
            alone = parts[:, n, n] - parts[:, 0, n] ** 2 / (parts[:, 0, 0] + 1e-300)
            self._weights = 1 / np.maximum(alone / self._sizes[:, 0], self._sizes[:, 1])
        value, gain, equations = normal_equations(parts, self._weights, self._sizes)
        return value + add_priors(equations, x, self.free, *self._priors), gain, equations

    def candidate(self, x: np.ndarray, value: float, gain: float, hessian: np.ndarray) -> Candidate:
        start, conditions = self._start, self._start.conditions
        if self._loads:
            conditions = (conditions[0]._replace(loads=tuple(x[LOADS:].tolist())),)
        poles, lead, delay = roots(x, start.structure.poles, start.structure.zero, start.dt)
        for each, gains in zip(conditions, self._filters, strict=True):
            numbers = 0 if each.start == AT_REST else 1 if each.start == STEPPED else 1 + len(poles)
            value += log_determinant(gains) + START_PRICE * numbers + LOAD_PRICE * len(each.loads)
        # An unstable pole faster than the delay could not be controlled, and only lets the fit see the future.
        hopeless = start.structure.poles == structures.UNSTABLE and poles[0].real * (delay - 1 / poles[1].real) > 0.6
        hopeless |= -lead > 4 * math.exp(x[LAG])  # the wrong-way part would be all, and the sign a guess
        if hopeless or not gain or not math.isfinite(value) or any(gain * each.record.sign < 0 for each in conditions):
            value = math.inf
        # Under a periodic op, a delay longer by half a period fits as well as the true one, with the other sign.
        value += 2 * math.log1p(delay / (start.dt + math.exp(x[LAG]))) if LAG in start.structure.free else 0.0
        return Candidate(start.structure, x[:LOADS].copy(), conditions, gain, value, hessian)
