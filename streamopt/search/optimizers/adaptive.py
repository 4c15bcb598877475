"""The optimizer of srs-plus. It has several variation operators, or moves, and uses the successful ones more."""

from collections.abc import Collection

import numpy as np
from numba import njit

from streamopt.errors import unknown
from streamopt.search.operators.fences import pulled_in, slopes
from streamopt.search.operators.moves import CURVE, DRAWS, JUMP, MOVES, NONE, PROBE, Learnt, Parents, best_leaps, breed
from streamopt.search.operators.pairwise import neighbours, pairwise_survival
from streamopt.search.operators.regression import MOST_PROBES, fit_downhill
from streamopt.search.operators.spread import along
from streamopt.search.operators.variation import flip
from streamopt.search.population import Array, Population
from streamopt.search.run import Run

NEIGHBOURS = 12
FLOOR = 0.04  # added to every move's share
PROBING, JUMPING, CURVING = 0.6, 0.12, 0.12  # and further to these moves', which serve the others more than they lead
FIRST_SIGMA = 0.03
AUDIBLE = 0.15  # the shortest probe, over the root of the noise; shorter ones would measure nothing else
COMPONENTS = (*MOVES, "downhill", "credit")


class Adaptive:
    """`without` names `COMPONENTS` to leave out, for an ablation."""

    def __init__(self, *, without: Collection[str] = ()) -> None:
        for name in without:
            if name not in COMPONENTS:
                raise unknown("component", name, COMPONENTS)
        self._without = without
        self._allowed = np.array([move not in without for move in MOVES])
        self._extent = np.empty(0)
        self._fences = np.empty((0, 0))  # the constraints' gradients
        self._last = np.empty((0, 0))  # the members, in units of the box

    def start(self, population: Population, run: Run) -> Population:
        variables, objectives = population.x.shape[1], population.f.shape[1]
        self._span = np.maximum(run.upper - run.lower, 1e-300)
        if run.drifting and len(self._extent) == objectives:
            return self.admit(population, run)
        self._fences = np.empty((0, 0))
        self._move_credit = np.full(len(MOVES), 1 / len(MOVES))
        self._variable_credit = np.full(variables, 1 / variables)
        self._floors = np.full(len(MOVES), FLOOR)
        self._floors[[PROBE, JUMP, CURVE]] += 1.5 * PROBING, JUMPING, CURVING
        self._starts = self._weights = np.empty((0, variables))
        self._sigma, self._shape, self._leaps = FIRST_SIGMA, self._last, np.full(variables, NONE)
        if len(self._extent) != objectives:
            self._extent = np.zeros(objectives)
        return self.admit(population, run)

    def admit(self, population: Population, run: Run) -> Population:
        """Go on with the best of these points, and with all that has been learnt."""
        return self._select(population, population, run)[0]

    def step(self, population: Population, run: Run) -> Population:
        x, places, count = (population.x - run.lower) / self._span, self._places, max(1, min(run.size, run.spare))
        draws = run.rng.random((count, DRAWS))
        shares = (self._move_credit + self._floors) * self._allowed
        moves, variables = _allot(shares, self._variable_credit, run.rng.random(count))
        parents = Parents(
            x,
            self._merit,
            neighbours(places, min(NEIGHBOURS, len(x))),
            np.concatenate((places.argmin(axis=0), places.argmax(axis=0))),
            along(population.x, self._span, population.f.shape[1]),
        )
        shape = self._shape if self._shape.shape[1] == x.shape[1] else x
        learnt = Learnt(self._starts, self._weights, self._sigma, shape, self._leaps)
        trial, lineage = breed(parents, learnt, moves, variables, draws, run.rng.standard_normal((count, x.shape[1])))
        starts = lineage[:, 0]
        if len(self._fences) and len(self._fences) == population.g.shape[1]:
            trial += pulled_in(trial - x[starts], population.g[starts], self._fences)
        trial = run.lower + self._span * trial
        if run.binary:
            trial = flip(trial.clip(0, 1).round(), run, rate=1 / x.shape[1])
        children = run.evaluate(trial, population.labels.take(lineage, axis=0))
        made = (children.x - run.lower) / self._span
        self._fences = np.empty((0, 0))
        if children.g.size and not run.binary and run._penalise is None:
            with np.errstate(invalid="ignore"):
                self._fences = slopes(made - x[starts], children.g - population.g[starts])
        survivors, lead = self._select(population + children, population, run)
        jumped = np.where(moves == JUMP, variables, -1)
        if "credit" not in self._without:
            _credit(self._move_credit, moves, lead[len(x) :], 0.5)
            _credit(self._variable_credit, jumped, lead[len(x) :], 0.3)
        gains = _gains(x, population.f, made, children.f, starts, lead, self._extent, parents.along)
        self._last, self._leaps = x, best_leaps(shape, made, jumped, gains, parents.along)
        self._descend(*_probes(x, made, starts, moves, gains), parents.along, run.noise)
        return survivors

    def _select(self, pool: Population, parents: Population, run: Run) -> tuple[Population, Array]:
        """The survivors of a pool that begins with `parents`, and every point's lead over those; NaN if infeasible."""
        feasible = (pool.violation == 0).nonzero()[0]
        if len(feasible):
            f = _scaled(pool.f.take(feasible, axis=0), parents.f.take(parents.best(), axis=0), self._extent)
        else:  # the violation stands in for the objectives
            feasible = np.isfinite(pool.violation).nonzero()[0]
            f = np.log1p(pool.violation[feasible] / pool.violation.min())[:, None]
        rows, merit, gained = pairwise_survival(f, int(feasible.searchsorted(len(parents))), run.size)
        lead = np.full(len(pool), np.nan)
        lead[feasible] = np.minimum(gained, 1e3)
        order = f[rows, 0].argsort()
        rows, self._merit = rows.take(order), merit.take(order)
        self._places, rows = f.take(rows, axis=0), feasible.take(rows)
        if len(rows) < run.size or f.shape[1] == 1:  # objectives cannot place them all, so their variables do
            others = np.isnan(lead).nonzero()[0]
            others = others[pool.violation[others].argsort(kind="stable")[: run.size - len(rows)]]
            rows = np.concatenate((rows, others))
            self._merit = np.concatenate((self._merit, -1e7 * np.arange(1, len(others) + 1, dtype=np.float32)))
            self._places = (pool.x[rows] - run.lower) / self._span
        return pool[rows], lead

    def _descend(self, starts: Array, steps: Array, gains: Array, success: float, along: Array, noise: float) -> None:
        """Learn the step downhill from the probes, and the size of the next ones."""
        self._floors[PROBE] = FLOOR + PROBING
        weights, length = fit_downhill(starts, steps, gains, along)
        if length > 0:
            if "downhill" not in self._without:
                self._starts, self._weights = starts, weights
            growth = 1.3 if success >= 0.25 else 0.15  # probes that mostly fail are too long, whatever the fit says
            self._sigma = min(max((growth * self._sigma * length / len(self._span) ** 0.5) ** 0.5, 1e-4), 0.15)
        self._sigma = max(self._sigma, min(0.15, AUDIBLE * noise**0.5))


@njit(cache=True, nogil=True)
def _scaled(f: Array, front: Array, extent: Array) -> Array:
    """f from its ideal point, in units of the front's extent.

    `extent` is updated, and fades slowly, so that a front that has collapsed is not taken for the whole.
    """
    scaled = np.empty_like(f)
    for k in range(len(extent)):
        low = f[:, k].min()
        extent[k] *= 0.96
        if len(front):
            extent[k] = max(extent[k], _largest(front[:, k], int(0.1 * len(front))) - front[:, k].min())
        unit = max(extent[k], 0.02 * (_largest(f[:, k], min(2, len(f) - 1)) - low), 1e-300)
        for i in range(len(f)):
            scaled[i, k] = min((f[i, k] - low) / unit, 1e6)
    return scaled


@njit(cache=True, nogil=True)
def _largest(values: Array, skip: int) -> float:
    """The largest value once `skip` outliers are left out."""
    top = np.full(skip + 1, -np.inf)
    for value in values:
        place = skip
        if value > top[skip]:
            while place > 0 and top[place - 1] < value:
                top[place] = top[place - 1]
                place -= 1
            top[place] = value
    return top[skip]


@njit(cache=True, nogil=True)
def _allot(shares: Array, credit: Array, draws: Array) -> tuple[Array, Array]:
    """Moves in proportion to their shares, and random variables in proportion to their credit."""
    moves, variables = np.zeros(len(draws), np.int64), np.zeros(len(draws), np.int64)
    all_shares, all_credit = shares.sum(), credit.sum() + 0.3
    for c in range(len(draws)):
        left = (c + draws[0]) / len(draws) * all_shares - shares[0]
        while left >= 0 and moves[c] < len(shares) - 1:
            moves[c] += 1
            left -= shares[moves[c]]
        left = draws[c] * all_credit - credit[0] - 0.3 / len(credit)
        while left >= 0 and variables[c] < len(credit) - 1:
            variables[c] += 1
            left -= credit[variables[c]] + 0.3 / len(credit)
    return moves, variables


@njit(cache=True, nogil=True)
def _credit(credit: Array, kinds: Array, lead: Array, rate: float) -> None:
    """Shift credit toward the kinds whose children lead most on average. A kind of -1 is none."""
    cap = max(_largest(lead, 2), 0.0) + 1e-30  # or one lucky child would decide
    gain, tries, total = np.zeros(len(credit)), np.zeros(len(credit)), 0.0
    for c in range(len(lead)):
        if kinds[c] >= 0:
            gain[kinds[c]] += min(lead[c], cap) if lead[c] > 0 else 0.0
            tries[kinds[c]] += 1
    for k in range(len(credit)):
        gain[k] /= max(tries[k], 1)
        total += gain[k]
    for k in range(len(credit) if total > 0 else 0):
        credit[k] += rate * (gain[k] / total - credit[k])


@njit(cache=True, nogil=True)
def _gains(
    x: Array, f: Array, made: Array, found: Array, starts: Array, lead: Array, extent: Array, along: Array
) -> Array:
    """What each child gained on its parent; NaN if either is infeasible.

    A child that kept its place along the front is judged by its objectives, since at the front's ends, where one
    objective may be at its least whatever the other variables are, a lead shows nothing.
    """
    gains = np.empty(len(made))
    for c, i in enumerate(starts):
        gains[c] = lead[len(f) + c] - min(lead[i], 0.0) if np.isfinite(lead[i]) else np.nan
        is_pinned = np.isfinite(gains[c]) and extent.min() > 0
        for k in along:
            is_pinned &= abs(made[c, k] - x[i, k]) < 1e-12
        if is_pinned:
            total = 0.0
            for k in range(len(extent)):
                total += (f[i, k] - found[c, k]) / extent[k]
            gains[c] = min(max(total / len(extent), -1e6), 1e3)
    return gains


@njit(cache=True, nogil=True)
def _probes(x: Array, made: Array, starts: Array, moves: Array, gains: Array) -> tuple[Array, Array, Array, float]:
    """The feasible probes' starts, steps and gains, and the share of them that gained."""
    rows = np.nonzero((moves == PROBE) & np.isfinite(gains))[0][:MOST_PROBES]
    begun = x[starts[rows]]
    return begun, made[rows] - begun, gains[rows], np.sum(gains[rows] > 0) / max(len(rows), 1)
