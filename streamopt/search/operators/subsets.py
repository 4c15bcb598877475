"""An unbounded archive, and within it the non-dominated set of each combination of two or more objectives."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numba import njit

from streamopt.errors import InputError
from streamopt.search.population import Array, Population

MOST_OBJECTIVES = 12  # 4,083 subsets


@dataclass(frozen=True, slots=True, eq=False)
class KnownFront(Population):
    """A population whose rows from `first` on are known to be its front, which spares a quadratic search."""

    first: int

    def best(self) -> Array:
        return self.first + self.f[self.first :, 0].argsort(kind="stable")


def with_archive(core: Population, archive: Population) -> Population:
    """The `run.size` points that a response should work on, followed by the archive, which is the front."""
    return with_known_front(core + archive, len(core))


def with_known_front(population: Population, first: int) -> KnownFront:
    return KnownFront(population.x, population.f, population.g, population.violation, population.labels, first)


class Subsets:
    """Each of the `members` is stored once; they are feasible, distinct and non-dominated in all the objectives.

    A subset is named by a mask of its objectives. `scores[mask]` counts its admissions.
    """

    def __init__(self, population: Population) -> None:
        objectives = population.f.shape[1]
        if objectives > MOST_OBJECTIVES:
            raise InputError(f"D-MEANDS takes at most {MOST_OBJECTIVES} objectives, not {objectives}. Use nsga3.")
        self._within = _within(objectives)
        self.masks = np.array([mask for mask in range(2**objectives) if mask.bit_count() > 1])
        self.scores = np.zeros(2**objectives, np.int64)
        self.members = population[np.arange(0)]
        self._bits = np.empty((0, self._within.shape[1]), np.int64)  # bit s of a row: it belongs to subset s
        self.offer(population)

    def offer(self, points: Population) -> None:
        """Try the points on every subset, one after another."""
        points = points[points.violation == 0]
        known = len(self.members)
        bits = np.vstack([self._bits, np.zeros((len(points), self._bits.shape[1]), np.int64)])
        _update(np.hstack([self.members.f.T, points.f.T]).copy(), bits, known, self._within, self.scores)
        alive = np.count_nonzero(bits, axis=1) > 0
        self.members, self._bits = self.members[alive[:known]] + points[alive[known:]], bits[alive]

    def holds(self, mask: int) -> Array:
        """Which members belong to a subset."""
        return self._bits[:, mask >> 6] >> (mask & 63) & 1 == 1

    def memberships(self) -> Array:
        """How many subsets each member belongs to."""
        return np.bitwise_count(self._bits.view(np.uint64)).sum(axis=1, dtype=np.int64)

    def draw(self, masks: Array, rng: np.random.Generator) -> Array:
        """The row of a random member of each of the subsets."""
        rows = np.empty(len(masks), np.int64)
        for mask in np.unique(masks):
            wanted, held = masks == mask, np.flatnonzero(self.holds(mask))
            rows[wanted] = held[rng.integers(len(held), size=wanted.sum())]
        return rows


def merged(archive: Population, points: Population) -> Population:
    """The feasible, distinct, non-dominated part of the two, where `archive` is such a set already."""
    pool = archive + points[points.violation == 0]
    return pool[_survivors(pool.f, len(archive))]


@cache
def _within(objectives: int) -> Array:
    """Row s has a bit for each subset whose objectives all lie in s."""
    masks = np.arange(max(64, 2**objectives))
    inside = (masks & ~masks[: 2**objectives, None] == 0) & (np.bitwise_count(masks) > 1)
    return np.packbits(inside, axis=1, bitorder="little").view("<i8")


@njit(cache=True, nogil=True)
def _update(columns: Array, bits: Array, known: int, within: Array, scores: Array) -> None:
    """Admit each point from `known` on. One comparison of two points settles every subset.

    A point dominates in the subsets that lie within the objectives where it is no worse, but not within those where
    it is equal. By transitivity it does not matter whether it is still a member.
    """
    every, words = len(within) - 1, bits.shape[1]
    no_worse, no_better = np.empty(len(bits), np.int32), np.empty(len(bits), np.int32)
    for new in range(known, len(bits)):
        no_worse[:new], no_better[:new] = 0, 0
        for k in range(len(columns)):
            column, value, bit = columns[k], columns[k, new], np.int32(1 << k)
            for old in range(new):
                no_worse[old] |= bit if column[old] <= value else np.int32(0)
                no_better[old] |= bit if column[old] >= value else np.int32(0)
        covered = False
        for old in range(new):
            covered |= no_worse[old] == every
        if covered:
            continue
        for word in range(words):
            won = within[every, word]
            for old in range(new):
                equal = within[no_worse[old] & no_better[old], word]
                won &= ~within[no_worse[old], word] | equal
                bits[old, word] &= ~within[no_better[old], word] | equal if no_better[old] != every else 0
            bits[new, word] = won
            for place in range(min(64, len(scores))):
                scores[64 * word + place] += won >> place & 1


@njit(cache=True, nogil=True)
def _survivors(f: Array, known: int) -> Array:
    alive = np.full(len(f), True)
    for new in range(known, len(f)):
        for old in range(new):
            better = worse = False
            for k in range(f.shape[1]):
                better |= f[new, k] < f[old, k]
                worse |= f[new, k] > f[old, k]
            if not better:
                alive[new] = False
                break
            alive[old] &= worse
    return alive
