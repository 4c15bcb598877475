"""Dynamic vector evaluated particle swarm optimisation (Helbig and Engelbrecht 2013)."""

import numpy as np
from numba import njit

from streamopt.errors import unknown
from streamopt.search.operators.archive import archived
from streamopt.search.operators.boundaries import RULES, outside
from streamopt.search.operators.survival import crowding, relations, stepwise, tournament
from streamopt.search.operators.variation import polynomial
from streamopt.search.options import check
from streamopt.search.population import Array, Population
from streamopt.search.run import Run

GUIDES = ("archive", "ring")


class DVEPSO:
    """A swarm for each objective. The swarms share `run.size` particles; the population is their archive.

    `boundary` names one of the seven rules. `inertia`, `cognitive` and `social` are w, c1 and c2 of eq. 5. After a
    change, `share` of each swarm whose own objective changed starts anew, and new points from a response become
    particles.

    Each particle follows a point of the archive's front, and with probability `mutants` stops at a mutant of it.
    The paper has `guide="ring"`, the best of the swarm before, and `mutants=0`; its front can shrink to one point.
    """

    _archive: Population | None = None
    _personal: Population | None = None  # each particle's best; None from a change until `_recalled` is re-evaluated
    _leaders: Population  # each swarm's best
    _swarm: Array  # the swarm of each particle
    _x: Array
    _v: Array
    _recalled: Array
    _labels: Array
    _steps = 0  # since the last change

    def __init__(
        self,
        *,
        boundary: str = "clamping",
        guide: str = "archive",
        mutants: float = 0.3,
        inertia: float = 0.72,
        cognitive: float = 1.49,
        social: float = 1.49,
        share: float = 0.3,
    ) -> None:
        if boundary not in RULES:
            raise unknown("boundary rule", boundary, RULES)
        if guide not in GUIDES:
            raise unknown("guide", guide, GUIDES)
        check(mutants=mutants, inertia=inertia, cognitive=cognitive, social=social, share=share)
        self._boundary, self._guide, self._mutants, self._share = boundary, guide, mutants, share
        self._inertia, self._cognitive, self._social = inertia, cognitive, social

    def start(self, population: Population, run: Run) -> Population:
        old, self._archive = self._archive, archived(population, run.size, stepwise)
        if old is None or (old.x.shape[1], old.f.shape[1]) != (population.x.shape[1], population.f.shape[1]):
            self._swarm = np.arange(run.size) % population.f.shape[1]
            particles = self._archive[np.resize(run.rng.permutation(len(self._archive)), run.size)]
            self._x, self._v = particles.x.copy(), np.zeros_like(particles.x)
            self._elect(particles)
        else:
            self._respond(old, population, run)
            if self._steps == 1:  # re-evaluating the personal bests each time would leave no generation to fly in
                self._elect(self._archive[np.resize(run.rng.permutation(len(self._archive)), run.size)])
        self._steps = 0
        return self._archive

    def step(self, population: Population, run: Run) -> Population:
        self._steps += 1
        if self._personal is None:
            found = run.evaluate(self._recalled, self._labels[:, None])
            self._elect(found)
        else:
            found = self._fly(self._personal, self._guides(population, run), run)
        self._archive = archived(found + population, run.size, stepwise)
        return self._archive

    def _respond(self, old: Population, new: Population, run: Run) -> None:
        if self._personal is not None:
            self._recalled, self._labels = self._personal.x.copy(), self._personal.labels.copy()
            self._personal = None
        known = {x.tobytes(): row for row, x in enumerate(old.x)}
        before = np.array([known.get(x.tobytes(), -1) for x in new.x])
        kept = before >= 0
        changed = ~np.isclose(new.f[kept], old.f[before[kept]], rtol=1e-9, atol=0, equal_nan=True).all(axis=0)
        # If no objective is seen to have changed, the constraints have, and they concern every swarm.
        for swarm in np.flatnonzero(changed | ~changed.any()):
            rows = run.rng.permutation(np.flatnonzero(self._swarm == swarm))
            rows = rows[: round(self._share * len(rows))]
            self._place(rows, run.uniform(len(rows)), 0)
        proposed = new[run.rng.permutation(np.flatnonzero(~kept))[: run.size]]
        self._place(run.rng.permutation(run.size)[: len(proposed)], proposed.x, proposed.labels)

    def _place(self, rows: Array, x: Array, labels: Array | int) -> None:
        self._x[rows], self._v[rows], self._recalled[rows], self._labels[rows] = x, 0, x, labels

    def _elect(self, personal: Population) -> None:
        """Take these personal bests, and lead each swarm by its best particle in its own objective."""
        own = personal.f[np.arange(len(personal)), self._swarm]
        order = np.lexsort((own, personal.violation, self._swarm))
        self._personal = personal
        self._leaders = personal[order[np.unique(self._swarm[order], return_index=True)[1]]]

    def _guides(self, archive: Population, run: Run) -> Population:
        """The point that each particle follows. While nothing is feasible there is no front, and the ring serves."""
        if self._guide == "archive" and len(front := archive.best()):
            distance = crowding(archive.f[front], np.zeros(len(front), np.int64))
            return archive[front[tournament(-distance, run.size, run)]]
        return self._leaders[(self._swarm - 1) % len(self._leaders)]  # eq. 7

    def _fly(self, personal: Population, guides: Population, run: Run) -> Population:
        x, (r1, r2) = self._x, run.rng.random((2, *self._x.shape))
        v = self._inertia * self._v + self._cognitive * r1 * (personal.x - x) + self._social * r2 * (guides.x - x)
        free = x + v  # eqs. 5 and 6
        if self._mutants:  # or a swarm that has met on a bound could never leave it
            hit = run.rng.random(len(x)) < self._mutants
            free[hit], v[hit] = polynomial(guides.x[hit], run, rate=1 / x.shape[1], eta=20), 0
        self._x, self._v = RULES[self._boundary](free, v, run)
        strayed: Array = np.asarray(outside(free, run).any(axis=1))
        rows = np.flatnonzero(~strayed) if self._boundary == "unconstrained" else np.arange(len(x))
        if not len(rows):
            return personal[rows]
        found = run.evaluate(self._x[rows], np.stack([personal.labels, guides.labels], axis=1)[rows])
        self._remember(personal + found, rows, strayed[rows] & (self._boundary == "reinitialisation"), run)
        self._lead(self._leaders + found, self._swarm[rows], run)
        return found

    def _remember(self, pool: Population, rows: Array, reset: Array, run: Run) -> None:
        """`pool` is the personal bests, and then the new positions of the particles `rows`."""
        chosen, new = np.arange(run.size), run.size + np.arange(len(rows))
        wins = reset | (relations(pool.f, pool.violation, new, rows) + run.rng.random(len(rows)) > 0.5)
        chosen[rows[wins]] = new[wins]
        self._personal = pool[chosen]

    def _lead(self, pool: Population, swarms: Array, run: Run) -> None:
        """`pool` is the leaders, and then new positions in `swarms`, which challenge them one at a time."""
        count = len(self._leaders)
        self._leaders = pool[_challenge(pool.f, pool.violation, swarms, run.rng.random(len(swarms)), count)]


@njit(cache=True, nogil=True)
def _challenge(f: Array, violation: Array, swarms: Array, draws: Array, count: int) -> Array:
    leaders, rows = np.arange(count), np.arange(count, len(f))
    for i in range(len(swarms)):
        swarm = swarms[i]
        if relations(f, violation, rows[i : i + 1], leaders[swarm : swarm + 1])[0] + draws[i] > 0.5:
            leaders[swarm] = rows[i]
    return leaders
