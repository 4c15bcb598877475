"""Responses that add diversity, by replacing or mutating some of the members."""

from dataclasses import dataclass

import numpy as np

from streamopt.search.operators.variation import polynomial
from streamopt.search.options import Checked
from streamopt.search.population import Array, Population
from streamopt.search.run import Run


def some(population: Population, share: float, run: Run) -> Array:
    """The rows of a random share of the members."""
    return run.rng.permutation(len(population))[: round(share * len(population))]


@dataclass
class RDI(Checked):
    """Replace a share of the members by random points (Deb, Rao and Karthik 2007)."""

    share: float = 0.2

    def respond(self, population: Population, run: Run) -> Array:
        x, rows = population.x.copy(), some(population, self.share, run)
        x[rows] = run.uniform(len(rows))
        return x


@dataclass
class MDI(Checked):
    """Mutate every variable, or a tenth of the bits, of a share of the members (Deb, Rao and Karthik 2007)."""

    share: float = 0.2

    def respond(self, population: Population, run: Run) -> Array:
        x, rows = population.x.copy(), some(population, self.share, run)
        x[rows] = polynomial(x[rows], run, rate=0.1 if run.binary else 1.0, eta=10)
        return x


def severity(population: Population, run: Run) -> float:
    """The sentries' largest mean shift in an objective, relative to its range; inf if values appeared or vanished."""
    rows, again = run.sentries
    before, known = population.f[rows], population.f[np.isfinite(population.violation)]
    if before.shape != again.f.shape or not len(known):
        return np.inf
    comparable = np.isfinite(before).all(axis=1) & np.isfinite(again.f).all(axis=1)
    shift = abs(again.f[comparable] - before[comparable]) / np.maximum(np.ptp(known, axis=0), 1e-12)
    return shift.mean(axis=0).max() if len(shift) else np.inf


class SADI:
    """An approximation of Liu, Zheng et al. 2014: RDI with a share that grows with the sentries' shift."""

    def respond(self, population: Population, run: Run) -> Array:
        share = min(1.0, (population.f.shape[1] - 1) * severity(population, run))
        return RDI(max(share, 1 / len(population))).respond(population, run)
