"""The response of srs-plus: an ensemble of predictors, weighted by how well each does in the new environment."""

from collections import deque
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from streamopt.errors import unknown
from streamopt.search.operators.spread import along
from streamopt.search.population import Array, Population
from streamopt.search.responses.drift import Drift, averaged, square_distances
from streamopt.search.run import Run
from streamopt.search.sentries import GOLDEN

PREDICTORS = ("stay", "back", "turn", "each", "recall", "blend")
MEMORY = 64  # environments
FIXED_POINTS = 6  # points whose objectives identify an environment
SIMILAR = 3  # remembered environments that a prediction is blended from
WIDTH = 0.2  # of the neighbourhood that shares a move, as in `drift`
MOST_TRIALS = 20  # of each predictor


@dataclass(frozen=True, eq=False)
class _Past:
    x: Array
    centre: Array
    signature: Array | None


class Ensemble:
    """Every predictor is tried on the same few members, and the better it does, the more of the others it moves.

    `without` names `PREDICTORS` to leave out, for an ablation.
    """

    def __init__(self, *, without: Collection[str] = ()) -> None:
        for name in without:
            if name not in PREDICTORS[1:]:
                raise unknown("predictor", name, PREDICTORS[1:])
        self._pool = [name for name in PREDICTORS if name not in without]
        self.shares = {name: float(name == "stay") for name in self._pool}
        self._past: deque[_Past] = deque(maxlen=MEMORY)
        self._fixed_points: Array | None = None
        self._signature: Array | None = None
        self._drift = Drift()

    def respond(self, population: Population, run: Run) -> Population:
        if run.drifting:
            self._signature = None  # the members no longer belong to the environment that it describes
            self.shares = {name: float(name == "stay") for name in self._pool}
            return self._drift.respond(population, run)
        size, self._drift = run.size, Drift()
        x = population.x[np.arange(size) * len(population) // size]
        if self._fixed_points is None:
            self._fixed_points = run.uniform(max(1, min(FIXED_POINTS, size // 8)))
        self._past.append(_Past(x, x.mean(axis=0), self._signature))
        fixed_points = run.evaluate(self._fixed_points)
        self._signature = fixed_points.f.ravel()
        predictions = self._predict(self._signature, np.maximum(run.upper - run.lower, 1e-300), population.f.shape[1])
        names = [name for name in self._pool if name in predictions]
        if len(names) == 1:
            return run.evaluate(x[run.rng.permutation(size)[len(fixed_points) :]]) + fixed_points
        candidates = np.array([predictions[name] for name in names])

        # Half a population is spent on the fixed points and trials; the other half is for guesses and search.
        trials = min(MOST_TRIALS, (size // 2 - len(fixed_points)) // len(names))
        shares, tried, others = np.full(len(names), 1 / len(names)), fixed_points, np.arange(size)
        if trials:
            rows = ((np.arange(trials) + run.rng.random()) * size / trials).astype(int)
            tried = run.evaluate(candidates[:, rows].reshape(-1, x.shape[1]))
            others = np.delete(others, rows)
            depth = _depth(tried, population).reshape(len(names), trials).mean(axis=1)
            depth[1:] += 3e-4  # on a tie stay, which keeps the members' spacing
            shares = (depth + 1e-4) ** -3
            shares /= shares.sum()
        self.shares = dict.fromkeys(self._pool, 0.0) | dict(zip(names, shares.tolist(), strict=True))
        # Steps of the golden ratio spread each predictor's members evenly along the front.
        chosen = shares.cumsum()[:-1].searchsorted((np.arange(size) * GOLDEN + run.rng.random()) % 1)
        return run.evaluate(candidates[chosen[others], others]) + tried

    def _predict(self, signature: Array, span: Array, objectives: int) -> dict[str, Array]:
        """Where each predictor that has the history for it puts every member."""
        past, x, centre = self._past, self._past[-1].x, self._past[-1].centre
        toward = np.ones(len(span))  # the centre's motion along the front is mostly noise
        toward[along(x, span, objectives)] = 0

        def matched(old: _Past, new: _Past) -> Array:
            return old.x[square_distances(new.x - new.centre, old.x - old.centre, span).argmin(axis=1)]

        predictions = {"stay": x}
        if len(past) > 1:
            predictions["back"] = x - toward * (centre - past[-2].centre)
            apart = square_distances(x, x, span)
            predictions["each"] = x + averaged(x - matched(past[-2], past[-1]), apart, WIDTH)
        if len(past) > 2:
            predictions["turn"] = x + toward * (2 * centre - 3 * past[-2].centre + past[-3].centre)
        known = [old for old in past if old.signature is not None and len(old.signature) == len(signature)]
        if len(known) > 1:
            rows, weights = _most_similar(np.array([old.signature for old in known]), signature)
            nearest, *others = [known[row] for row in rows]
            predictions["recall"] = nearest.x
            predictions["blend"] = np.tensordot(weights, [nearest.x, *(matched(old, nearest) for old in others)], 1)
        return predictions


def _most_similar(signatures: Array, wanted: Array) -> tuple[Array, Array]:
    """The rows most like `wanted`, and the weights, which sum to 1, that best rebuild it from them."""
    usable = np.isfinite(signatures).all(axis=0) & np.isfinite(wanted)
    offsets = signatures[:, usable] - wanted[usable]
    offsets /= abs(offsets).max(axis=0) + 1e-300
    rows = (offsets**2).sum(axis=1)[::-1].argsort(kind="stable")[:SIMILAR]
    rows = len(signatures) - 1 - rows  # the later of two alike
    gram = offsets[rows] @ offsets[rows].T
    weights = np.linalg.solve(gram + (1e-4 * gram.trace() + 1e-30) * np.eye(len(rows)), np.ones(len(rows)))
    return rows, weights / weights.sum()


def _depth(tried: Population, old: Population) -> Array:
    """By how much each point is dominated by the others, in units of the old front's extent. Infeasible is worst."""
    feasible, front = tried.violation == 0, old.f[old.best()]
    if not feasible.any():
        return np.arcsinh(np.minimum(tried.violation, 1e30))
    f = tried.f[feasible]
    extent = np.ptp(front if len(front) > 1 and front.shape[1] == f.shape[1] else f, axis=0)
    columns = (f / np.maximum(extent, 1e-9 * abs(f).max(axis=0) + 1e-300)).T
    behind = np.minimum.reduce([column[:, None] - column for column in columns]).max(axis=1)
    depth = np.full(len(tried), behind.max() + 0.1)
    depth[feasible] = behind
    return depth
