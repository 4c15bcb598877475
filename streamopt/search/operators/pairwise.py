"""Survival by pairwise comparison, which scores nearness to the front and spacing along it on one scale."""

import numpy as np
from numba import njit

from streamopt.search.population import Array

TRADE = 1e-4  # a gain in one objective that costs the others over 1 / TRADE times as much is no gain
SPACING = 0.6  # worth of distance from a rival that does not dominate
BEHIND = 0.15  # cost of distance from one that does, or points pile up where an objective is at its least
SECOND = 0.6  # weight of a point's second-worst score
FAR = 1e30


@njit(cache=True, nogil=True, fastmath=True)
def pairwise_survival(f: Array, parents: int, keep: int) -> tuple[Array, Array, Array]:
    """Drop, one at a time, the point that does worst against any rival left, until `keep` remain.

    f is finite and scaled, and its first `parents` rows are the parents. Returns the rows kept, their merit (from the
    worst scores left to each; below 0 for dominated points), and every point's lead over the parents: the
    margin by which it is non-dominated, or minus that by which it is dominated.
    """
    if not len(f):
        return np.empty(0, np.int64), np.empty(0, np.float32), np.empty(0, np.float32)
    columns = _columns(f)
    scores, lead = _scores(columns, parents)
    count = len(f)
    least, second = np.full(count, FAR, np.float32), np.full(count, FAR, np.float32)
    for j in range(count):
        for i in range(count):
            least[i], second[i] = min(least[i], scores[j, i]), min(second[i], max(least[i], scores[j, i]))
    merit = np.empty(count, np.float32)
    for i in range(count):
        merit[i] = _merit(least[i], second[i])
    for column in columns:  # the best in each objective stays
        merit[column.argmin()], second[column.argmin()] = 2 * FAR, -2 * FAR
    # Losing a rival only raises a merit, so a stale one is worked out again only when it comes up as the worst.
    gone, stale, left = np.zeros(count, np.float32), np.zeros(count, np.bool_), count
    while left > keep:
        worst = _last_least(merit)
        if stale[worst]:
            one, two = _two_least(scores, worst, gone)
            merit[worst], second[worst], stale[worst] = _merit(one, two), two, False
            continue
        gone[worst] = merit[worst] = 4 * FAR
        left -= 1
        for i in range(count):
            stale[i] |= scores[worst, i] <= second[i]
    for column in columns:
        one, two = _two_least(scores, column.argmin(), gone)
        merit[column.argmin()] = _merit(one, two)
    rows = np.nonzero(gone == 0)[0]
    return rows, merit[rows], lead


@njit(cache=True, nogil=True, inline="always")
def _last_least(values: Array) -> int:
    """Compared as integers that sort as the floats do, since a search for the least float is not vectorised."""
    bits, least = values.view(np.int32), 0x7FFF_FFFF_FFFF_FFFF
    for i in range(len(bits)):
        least = min(least, (int(np.int64(bits[i] ^ ((bits[i] >> 31) & 0x7FFFFFFF))) << 32) + (len(bits) - i))
    return len(bits) - (least & 0xFFFFFFFF)


@njit(cache=True, nogil=True, fastmath=True)
def _two_least(scores: Array, point: int, gone: Array) -> tuple[float, float]:
    one, two = FAR, FAR
    for j in range(len(gone)):
        score = scores[j, point] + gone[j]
        if score < two:
            two = max(one, score)
            one = min(one, score)
    return one, two


@njit(cache=True, nogil=True, inline="always")
def _merit(least: float, second: float) -> float:
    """The second-worst score tells which of two close points has more room on its other side."""
    return least + SECOND * min(second, 4 * least) if least > 0 else least


@njit(cache=True, nogil=True, fastmath=True)
def _scores(columns: Array, parents: int) -> tuple[Array, Array]:
    """scores[j, i] is what point i is worth beside point j."""
    objectives, count = columns.shape
    scores, lead = np.empty((count, count), np.float32), np.full(count, FAR, np.float32)
    margin, apart = np.empty(count, np.float32), np.empty(count, np.float32)
    spacing, behind, duplicate = np.float32(SPACING), np.float32(-BEHIND), np.float32(-FAR)
    for j in range(count):
        for i in range(count):
            margin[i], apart[i] = duplicate, 0
        for k in range(objectives):
            value = columns[k, j]
            for i in range(count):
                margin[i] = max(margin[i], value - columns[k, i])
                apart[i] += (value - columns[k, i]) ** 2
        for i in range(count):
            score = margin[i] + (spacing if margin[i] > 0 else behind) * np.sqrt(apart[i])
            scores[j, i] = (
                score if apart[i] > 0 else (duplicate if i > j else -duplicate)
            )  # of identical points the first stays
        if j < parents:
            margin[j] = FAR
            for i in range(count):
                lead[i] = min(lead[i], margin[i])
    return scores, lead


@njit(cache=True, nogil=True, fastmath=True)
def _columns(f: Array) -> Array:
    """The objectives with their trade-offs bounded, a row for each."""
    count, objectives = f.shape
    columns = np.empty((objectives, count), np.float32)
    for i in range(count):
        total = 0.0
        for k in range(objectives):
            total += f[i, k]
        for k in range(objectives):
            columns[k, i] = f[i, k] + TRADE * total
    return columns


@njit(cache=True, nogil=True, fastmath=True)
def neighbours(points: Array, each: int) -> Array:
    """The rows of each point's nearest, itself first. Quickest when the points are sorted by a coordinate."""
    count = len(points)
    rows, nearest = np.zeros((count, each), np.int64), np.empty(each)
    is_sorted = (points[1:, 0] >= points[:-1, 0]).all()
    for i in range(count):
        nearest[:], beyond = 1e300, 0
        for turn in range(2 * max(i, count - 1 - i) + 1):  # outward from i, so that few need inserting
            j = i + (turn + 1) // 2 if turn & 1 else i - turn // 2
            if not 0 <= j < count or (is_sorted and (points[j, 0] - points[i, 0]) ** 2 >= nearest[each - 1]):
                beyond += 1
                if beyond == 2:  # on both sides
                    break
                continue
            square, beyond = 0.0, 0
            for k in range(points.shape[1]):
                square += (points[j, k] - points[i, k]) ** 2
            if square < nearest[each - 1]:
                place = each - 1
                while place > 0 and nearest[place - 1] > square:
                    nearest[place], rows[i, place] = nearest[place - 1], rows[i, place - 1]
                    place -= 1
                nearest[place], rows[i, place] = square, j
    return rows
