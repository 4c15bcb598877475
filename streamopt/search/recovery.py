"""Winning back a part of the front that a change has taken while it left the rest alone."""

import copy

import numpy as np

from streamopt.search.convergence import Convergence
from streamopt.search.operators.spread import along
from streamopt.search.optimizers.adaptive import Adaptive
from streamopt.search.population import Array, Population
from streamopt.search.run import Run

WIDE = 4  # members that an empty stretch must once have held
PATIENCE = 60  # generations for each stretch


class Recovery:
    """The members of such a part are dominated, and die before they can follow it.

    So the stretch that they leave empty, in the variable that runs along the front, gets a search of its own. That
    ends when the front has members there again, or when it has converged without.
    """

    def __init__(self, old: Population, run: Run, earlier: "Recovery | None") -> None:
        x = old.x[old.best()]
        self._variable = int(along(old.x, np.maximum(run.upper - run.lower, 1e-300), 2)[0])
        if earlier and earlier._variable == self._variable:  # what was lost before is still wanted
            x = np.vstack([x, *earlier._empty_stretches(old)])
        self._held = x[x[:, self._variable].argsort()]
        self._scouts: Population | None = None
        self._age = 0
        self._stretch = self._held[:0]
        self._optimizer, self._convergence = Adaptive(), Convergence()

    def _empty_stretches(self, population: Population) -> list[Array]:
        present = np.sort(population.x[population.best(), self._variable])
        places = self._held[:, self._variable]
        gaps = present.searchsorted(places)
        stretches = np.split(self._held, np.flatnonzero(np.diff(gaps)) + 1)
        least = 2.5 * np.ptp(places) / len(population) if len(places) else 0
        return [x for x in stretches if len(x) >= WIDE and np.ptp(x[:, self._variable]) > least]

    def search(self, population: Population, run: Run) -> Population | None:
        """Spend up to half of what the generation has left. Returns the scouts, or None if no stretch is empty."""
        stretches = self._empty_stretches(population)
        if not stretches or run.spare < 2:
            return None
        if self._scouts is not None:
            middle = self._stretch[len(self._stretch) // 2, self._variable]
            if not any(x[0, self._variable] <= middle <= x[-1, self._variable] for x in stretches):
                self._scouts = None
        if self._scouts is None:
            self._stretch = max(stretches, key=len)
        low, high = self._stretch[[0, -1], self._variable]
        inner = copy.copy(run)
        inner.size, inner.lower, inner.upper = max(4, run.size // 2), run.lower.copy(), run.upper.copy()
        # The middle only, since the edges of a stretch may be as they were, and would then win.
        j, ends = self._variable, low + (high - low) * np.array([0.3, 0.7])
        inner.lower[j], inner.upper[j] = ends.clip(run.lower[j], run.upper[j])
        inner._limit = run.evaluations + run.spare // 2
        if self._scouts is None:
            x = np.vstack([self._stretch[: inner.size // 2], inner.uniform(inner.size)])[: inner.size]
            self._optimizer, self._convergence, self._age = Adaptive(), Convergence(), 0
            scouts = self._optimizer.start(inner.evaluate(x), inner)
        else:
            scouts = self._optimizer.step(self._scouts, inner)
        run.evaluations, self._scouts = inner.evaluations, scouts
        self._age += 1
        self._convergence.observe(scouts.front(), scouts.violation)
        if self._convergence.reached or self._age >= PATIENCE:
            places = self._held[:, self._variable]
            self._held, self._scouts = self._held[(places < low) | (places > high)], None
        return scouts
