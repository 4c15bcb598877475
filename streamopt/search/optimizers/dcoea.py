"""Dynamic competitive-cooperative coevolution (Goh and Tan 2009)."""

import numpy as np
from numba import njit

from streamopt.search.operators.archive import archived
from streamopt.search.operators.survival import tournament
from streamopt.search.population import Array, Population
from streamopt.search.run import Run

BITS = 30  # of a gene, which codes a variable's place in its range
TOP = 2**BITS - 1
SPECIES = 10  # genes in each variable's subpopulation
COMPETITION = 10  # cycles from one competitive cycle to the next
CROSSOVER = 0.8


class DCOEA:
    """A subpopulation for each variable; the population is their archive.

    A cycle gives each variable a turn. A generation is as many turns as its budget pays for.
    """

    _genes: Array = np.empty((0, 0), np.int64)  # (variables, species); column 0 holds the representatives
    _steps = 0  # since the last change

    def start(self, population: Population, run: Run) -> Population:
        steps, self._steps = self._steps, 0
        if steps == 1 and len(self._genes) == population.x.shape[1]:  # or the later variables would never get a turn
            return archived(population, run.size, _thin)
        self._changed = len(self._genes) == population.x.shape[1]
        self._cycle, self._variable = 0 if self._changed else 1, 0
        if not self._changed:
            rows = np.resize(_order(population, population, run.size), min(SPECIES, run.size))
            self._genes = _encode(population.x[rows], run).T.copy()
        return archived(population, run.size, _thin)

    def step(self, population: Population, run: Run) -> Population:
        variables, species = self._genes.shape
        self._steps += 1
        for _ in range(run.size // species):
            turn = self._cooperate if self._cycle % COMPETITION else self._compete
            population = turn(self._variable, population, run)
            self._variable = (self._variable + 1) % variables
            if self._variable == 0:
                self._cycle += 1
                if self._cycle % COMPETITION and not self._changed:
                    self._genes[:, -1] = _encode(population.x[_order(population, population, run.size)[0]], run)
                self._changed = False
        return population

    def _judge(self, variable: int, genes: Array, archive: Population, run: Run) -> tuple[Array, Population]:
        """Complete each gene with the other representatives. Returns their order of merit, and the new archive."""
        whole = np.tile(self._genes[:, 0], (len(genes), 1))
        whole[:, variable] = genes
        found = run.evaluate(run.lower + (run.upper - run.lower) * (whole / TOP))
        archive = archived(found + archive, run.size, _thin)
        return _order(found, archive, run.size), archive

    def _cooperate(self, variable: int, archive: Population, run: Run) -> Population:
        genes = self._genes[variable]
        order, archive = self._judge(variable, genes, archive, run)
        self._breed(variable, genes[order[0]], genes[tournament(order.argsort(), len(genes), run)], run)
        return archive

    def _compete(self, variable: int, archive: Population, run: Run) -> Population:
        (variables, species), rng = self._genes.shape, run.rng
        strata = species // 2 if self._changed else 0
        others = rng.permutation(np.delete(np.arange(variables), variable)) if variables > 1 else [variable]
        homes = np.append(variable, np.resize(others, species - 1 - strata))
        rivals = self._genes[homes, np.append(0, rng.integers(species, size=len(homes) - 1))]
        pool = np.append(rivals, _within(np.arange(strata), strata, run))
        order, archive = self._judge(variable, pool, archive, run)
        winner = order[0]
        if winner < len(homes):
            parents = rng.permutation(self._genes[homes[winner]])
        else:
            parents = _within(np.full(species, winner - len(homes)), strata, run)
        self._breed(variable, pool[winner], parents, run)
        return archive

    def _breed(self, variable: int, representative: int, parents: Array, run: Run) -> None:
        self._genes[variable] = _offspring(parents, run.rng.random((len(parents), 2 * BITS + 1)))
        self._genes[variable, 0] = representative


def _encode(x: Array, run: Run) -> Array:
    return np.rint((x - run.lower) / np.maximum(run.upper - run.lower, 1e-300) * TOP).astype(np.int64)


def _within(stratum: Array, strata: int, run: Run) -> Array:
    """A random gene from each given one of `strata` equal parts of the range."""
    return ((stratum + run.rng.random(len(stratum))) / max(strata, 1) * TOP).astype(np.int64)


def _order(points: Population, archive: Population, size: int) -> Array:
    """Rows from best to worst: by violation, the archive members that dominate them, and then niche count."""
    front = archive.f[archive.best()]
    if not len(front):
        return points.violation.argsort(kind="stable")
    beaten, niche = _standing(points.f, front, _radii(front, size))
    return np.lexsort((niche, beaten, points.violation))


def _radii(f: Array, size: int) -> Array:
    """A niche's reach in each objective: two gaps of an even front of `size` points, so that neighbours share one."""
    spans = np.ptp(f, axis=0)
    return np.where(spans > 0, spans, 1.0) * 2 / size ** (1 / max(len(spans) - 1, 1))


def _thin(front: Population, size: int) -> Population:
    return front[_least_crowded(front.f, _radii(front.f, size), size)]


@njit(cache=True, nogil=True, inline="always")
def _sharing(a: Array, i: int, b: Array, j: int, radii: Array) -> float:
    square = 0.0
    for k in range(len(radii)):
        square += ((a[i, k] - b[j, k]) / radii[k]) ** 2
    return (1 - np.sqrt(square)) ** 2 if square < 1 else 0.0


@njit(cache=True, nogil=True)
def _standing(f: Array, front: Array, radii: Array) -> tuple[Array, Array]:
    beaten, niche = np.zeros(len(f)), np.zeros(len(f))
    for i in range(len(f)):
        for j in range(len(front)):
            better, worse = False, False
            for k in range(len(radii)):
                better |= front[j, k] < f[i, k]
                worse |= front[j, k] > f[i, k]
            beaten[i] += better and not worse
            niche[i] += _sharing(f, i, front, j, radii)
    return beaten, niche


@njit(cache=True, nogil=True)
def _least_crowded(f: Array, radii: Array, keep: int) -> Array:
    """A mask of what is left after dropping the point of highest niche count, one at a time."""
    niche, alive = _standing(f, f, radii)[1], np.full(len(f), True)
    for _ in range(len(f) - keep):
        worst = int(niche.argmax())
        alive[worst], niche[worst] = False, -np.inf
        for i in range(len(f)):
            niche[i] -= _sharing(f, i, f, worst, radii)
    return alive


@njit(cache=True, nogil=True)
def _offspring(parents: Array, draws: Array) -> Array:
    """Uniform crossover of each parent with the one before it, and bit flips."""
    children = parents.copy()
    for i in range(len(parents)):
        for bit in range(BITS):
            if draws[i, -1] < CROSSOVER and draws[i, bit] < 0.5:
                children[i] ^= (parents[i] ^ parents[i - 1]) & (1 << bit)
            if draws[i, BITS + bit] < 1 / BITS:
                children[i] ^= 1 << bit
    return children
