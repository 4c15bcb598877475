"""Change detection by re-evaluating a tenth of the population (Liu et al. 2021, eq. 7)."""

import numpy as np
from numba import njit

from streamopt.search.population import Array, Population
from streamopt.search.run import Run

LEAST = 1e-5  # the threshold where there is no noise
REMEMBERED = 30  # repeats that the noise is averaged over
GOLDEN = (5**0.5 - 1) / 2


class Sentries:
    """Spread along the front, and taking turns. All their measures are relative to the population's range.

    Two values of one point within a generation can differ only by noise. So some sentries repeat the others at
    first, after each shift, and for as long as there is noise.
    """

    def __init__(self) -> None:
        self.shift = 0.0
        self.objective_shift = 0.0  # that of the objectives alone, where they were finite both times
        self.noise = 0.0
        self.unmoved = 0.0  # the share of them that saw no more than noise
        self._turn = 0
        self._repeats = 0
        self._scatter = np.zeros(0)  # the mean difference between repeats, in each objective and constraint
        self._in_doubt = True

    @property
    def threshold(self) -> float:
        """Members are chosen for their luck, so they shift by about twice the noise. Few repeats need a wide margin."""
        return max(LEAST, self.noise * (3.5 + 12 / max(self._repeats, 1)))

    def look(self, population: Population, run: Run, *, learn: bool) -> None:
        """Set `shift`, which is infinite if a value has become finite, or ceased to be."""
        count = max(1, run.size // 10)
        repeats = max(1, count // (4 if self._repeats else 2)) if learn and (self._in_doubt or self.noise) else 0
        count = min(max(1, count - repeats), len(population))
        self._turn += 1
        rows = _spaced(population.f, run.rng.permutation(len(population)), count, self._turn * GOLDEN % 1)
        repeats = min(repeats, count)
        found = run.evaluate(population.x.take(np.append(rows, rows[:repeats]) if repeats else rows, axis=0))
        run.sentries = rows, found[np.arange(count)] if repeats else found
        if found.f.shape[1] != population.f.shape[1] or found.g.shape[1] != population.g.shape[1]:
            self.shift, self.objective_shift, self.unmoved = np.inf, 0.0, 0.0
            if (objectives := found.f.shape[1]) == population.f.shape[1]:  # only the number of constraints differs
                spans = _spans(population.f, population.violation)
                self.objective_shift = _shift(population.f, rows, found.f, spans, objectives, 0.0)[0]
            return
        before, after = _values(population), _values(found)
        spans = _spans(before, population.violation)
        if repeats:
            self._learn(after[:repeats], after[count:], spans)
        shifts = _shift(before, rows, after, spans, found.f.shape[1], self.threshold)
        self.objective_shift, self.shift, self.unmoved = shifts
        self._in_doubt = self.shift > LEAST

    def _learn(self, first: Array, second: Array, spans: Array) -> None:
        if not self.noise and first.tobytes() == second.tobytes():
            return
        known = np.isfinite(first) & np.isfinite(second)
        apart = abs(np.where(known, first, 0) - np.where(known, second, 0)).mean(axis=0)
        if len(self._scatter) != len(apart):
            self._scatter, self._repeats = apart, 0
        self._repeats = min(self._repeats + len(first), max(REMEMBERED, len(first)))
        self._scatter = self._scatter + (apart - self._scatter) * len(first) / self._repeats
        self.noise = float(np.hypot.reduce(np.minimum(self._scatter, 1e6 * spans) / spans))
        if self.noise < LEAST / 100:  # rounding error
            self.noise, self._repeats = 0.0, 0


def _values(population: Population) -> Array:
    return np.concatenate((population.f, population.g), axis=1) if population.g.size else population.f


@njit(cache=True, nogil=True)
def _spaced(f: Array, shuffled: Array, count: int, offset: float) -> Array:
    """Rows at even steps in the order of the first objective, and of `shuffled` where that ties."""
    order, rows = shuffled[np.argsort(f[:, 0][shuffled], kind="mergesort")], np.empty(count, np.int64)
    for k in range(count):
        rows[k] = order[int((k + offset) * len(f) / count)]
    return rows


@njit(cache=True, nogil=True)
def _spans(values: Array, violation: Array) -> Array:
    spans, least = np.empty(values.shape[1]), violation.min()
    for j in range(len(spans)):
        # The range leaves out infeasible members, whose values may be large enough to hide any change.
        low, high = np.inf, -np.inf
        for i in range(len(values)):
            if np.isfinite(values[i, j]) and (violation[i] == 0 or least > 0):
                low, high = min(low, values[i, j]), max(high, values[i, j])
        # The floor keeps rounding error from counting as a change once the population has collapsed.
        spans[j] = max(high - low, 1e-6 * max(abs(low), abs(high)), 1e-300) if low <= high else 1.0
    return spans


@njit(cache=True, nogil=True)
def _shift(
    before: Array, rows: Array, after: Array, spans: Array, objectives: int, least: float
) -> tuple[float, float, float]:
    """The mean shift in the objectives, the larger of that and the constraints', and the share within `least`."""
    in_f = in_g = unmoved = 0.0
    any_flipped = False
    for k in range(len(rows)):
        f, g, flipped = 0.0, 0.0, False
        for j in range(len(spans)):
            old, new = before[rows[k], j], after[k, j]
            square = ((new - old) / spans[j]) ** 2 if np.isfinite(old) and np.isfinite(new) else 0.0
            flipped |= np.isfinite(old) != np.isfinite(new)
            f, g = (f + square, g) if j < objectives else (f, g + square)
        in_f, in_g = in_f + np.sqrt(f), in_g + np.sqrt(g)
        unmoved += np.sqrt(max(f, g)) <= least and not flipped
        any_flipped |= flipped
    return in_f / len(rows), np.inf if any_flipped else max(in_f, in_g) / len(rows), unmoved / len(rows)
