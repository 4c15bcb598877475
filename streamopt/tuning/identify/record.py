"""A stretch of op and pv made ready to fit: short enough to fit quickly, and finest just after op jumps."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamopt.tuning.identify import faults

POINTS = 120  # readings are averaged in blocks of at most the record's length over this
MOST_POINTS = 2500  # of pv. Past it, only the part in which op is liveliest is kept
MOST_MOVES = 1500  # of op, past which it is averaged too
_RUN = 16  # equal readings in a row that are still kept in one block
_GROWTH = 0.08  # a block's length, as a share of the time since op jumped


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """Time is in seconds from `origin`, and op and pv are counted from `op_level` and `pv_level`.

    `op` has rows of times and of the values held from them. `pv` has rows of times, readings, and their variances
    in units of a single sample's, which is at least `floor`. `jumps` are the times of op's large, sudden moves.
    `sign` is that of the controller, which a plant under it shares; 0 if unknown. `period` is 0 unless the record
    shows nothing but an oscillation. It is `rested` if op and pv were steady until op first jumped, which rules out
    any other start. It is `smooth` if op made no jump, or none that was part of the test.
    """

    op: np.ndarray
    pv: np.ndarray
    dt: float
    floor: float
    jumps: np.ndarray
    origin: float
    op_level: float
    pv_level: float
    rested: bool
    smooth: bool
    sign: int = 0
    period: float = 0.0
    rate: float = 0.0  # unless it is 0, `op` is the position of an actuator with this speed limit

    @cached_property
    def span(self) -> float:
        return float(self.pv[0, -1] - self.pv[0, 0])

    @property
    def first_move(self) -> float:
        """When op first moves by a tenth of its range."""
        times, op = self.op
        return float(times[np.argmax(np.abs(op) > 0.1 * np.abs(op).max())])


def make_record(op_t: np.ndarray, op: np.ndarray, pv_t: np.ndarray, pv: np.ndarray) -> Record:
    """From finite values. op may begin before pv, and is held from each of its times to the next."""
    steps = np.diff(op_t)
    dt, moves = faults.quantile(steps[steps > 0], 0.5), np.abs(np.diff(op))
    usual = faults.quantile(moves, 0.5)
    jumps = op_t[1:][moves > max(0.15 * np.ptp(op), 5 * usual)]
    since = np.r_[np.searchsorted(pv_t, op_t[1:][moves > max(0.02 * np.ptp(op), 8 * usual)]), 0]
    noise, white, count = faults.noise(pv), faults.white_noise(pv), faults.resolution(pv)
    longest = _longest_block(pv, since, max(white, count / 2))
    runs = np.flatnonzero(np.diff(pv, prepend=np.nan, append=np.nan))
    edges = _straight(_edges(len(pv), since, longest, _GROWTH), pv, max(noise + 2 * white, count) + 1e-4 * pv.std())
    edges = _whole_runs(edges, runs, max(2 * longest, _RUN))
    if len(edges) > MOST_POINTS + 1:
        return _liveliest(op_t, op, pv_t, pv, edges)
    # A run of one reading tells little more than the reading, and no average removes a real sensor's slower noise.
    variances = 1 / np.maximum(np.diff(np.searchsorted(runs, edges)), 1) + (0.3 if noise < 0.4 * count else 0.01)
    rested = len(jumps) > 0 and _is_at_rest(
        op[op_t < jumps[0]], pv[: max(int(np.searchsorted(pv_t, jumps[0])), 5)], op, pv, max(noise, count / 3)
    )
    origin, op_level, pv_level = float(min(op_t[0], pv_t[0])), float(op[0]), float(pv.mean())
    if np.count_nonzero(moves) > MOST_MOVES:
        blocks = _edges(len(op), np.r_[np.searchsorted(op_t, jumps), 0], longest // 4, _GROWTH / 4)
        op_t, op = op_t[blocks[:-1]], _means(op, blocks)
    moved = np.diff(op, prepend=op_level) != 0
    return Record(
        op=np.array([op_t[moved] - origin, op[moved] - op_level]),
        pv=np.array([_means(pv_t - origin, edges), _means(pv - pv_level, edges), variances]),
        dt=dt,
        floor=max(min(count, 0.1 * float(np.ptp(pv))) ** 2 / 12, float(2e-3 * pv.std()) ** 2, 1e-200),
        jumps=jumps - origin,
        origin=origin,
        op_level=op_level,
        pv_level=pv_level,
        rested=rested,
        smooth=not len(jumps),
    )


def _is_at_rest(early_op: np.ndarray, early_pv: np.ndarray, op: np.ndarray, pv: np.ndarray, noise: float) -> bool:
    return bool(early_op.std() < 0.03 * np.ptp(op) and early_pv.std() < max(2 * noise, 0.005 * np.ptp(pv)))


def _means(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.asarray(np.add.reduceat(values, edges[:-1]) / np.diff(edges))


def _edges(length: int, jumps: np.ndarray, longest: int, growth: float) -> np.ndarray:
    """Where blocks begin, and the end. Their lengths double with the distance from the last of the `jumps`."""
    rows, latest = np.arange(length), np.zeros(length + 1, int)
    latest[jumps] = jumps
    age = rows - np.maximum.accumulate(latest[:-1])
    size = 2 ** np.log2((growth * age).clip(1, max(longest, 1))).astype(int)
    return np.r_[rows[age % size == 0], length]


def _straight(edges: np.ndarray, pv: np.ndarray, tolerance: float) -> np.ndarray:
    """Halve the blocks in which pv bends, whose means would miss its path."""
    bends = abs(np.diff(pv, 2, prepend=pv[0], append=pv[-1]))
    bends[:-1] = np.maximum(bends[:-1], bends[1:])
    for _ in range(5):
        middle = (edges[:-1] + edges[1:]) // 2
        bent = abs(_means(pv, edges) - (pv[middle] + pv[(edges[:-1] + edges[1:] - 1) // 2]) / 2) > tolerance
        bent |= (np.diff(edges) == 2) & (bends[edges[:-1]] > 2 * tolerance)
        if not 0 < bent.sum() < MOST_POINTS - len(edges):
            break
        edges = np.union1d(edges, middle[bent])
    return edges


def _whole_runs(edges: np.ndarray, runs: np.ndarray, longest: int) -> np.ndarray:
    """Keep short runs of one reading in one block: a rounded or held pv is truest in the middle of its run."""
    run = np.searchsorted(runs, edges[:-1], "right") - 1
    whole = np.unique(np.r_[np.where(np.diff(runs)[run] <= longest, runs[run], edges[:-1]), edges[-1]])
    return whole if len(whole) > 16 else edges


def _longest_block(pv: np.ndarray, jumps: np.ndarray, noise: float) -> int:
    """The longest block whose means still trace pv, which a fast plant under a restless op keeps short."""
    longest, rows = 2 ** int(math.log2(max(1, len(pv) / POINTS))), np.arange(len(pv), dtype=float)
    while longest > 1:
        edges = _edges(len(pv), jumps, longest, _GROWTH)
        if np.std(pv - np.interp(rows, _means(rows, edges), _means(pv, edges))) < 1.5 * noise + 0.01 * pv.std():
            break
        longest //= 2 if len(edges) < MOST_POINTS else 16
    return longest


def _liveliest(op_t: np.ndarray, op: np.ndarray, pv_t: np.ndarray, pv: np.ndarray, edges: np.ndarray) -> Record:
    width = int(0.9 * MOST_POINTS)
    starts = range(0, len(edges) - width, width // 4)
    held = op[(np.searchsorted(op_t, pv_t[edges[:-1]], "right") - 1).clip(min=0)]
    first = max(starts, key=lambda k: held[k : k + width].std())
    kept = slice(edges[first], edges[first + width])
    since = pv_t[edges[max(0, first - width // 4)]]  # earlier op is still acting
    acting = slice(max(0, int(np.searchsorted(op_t, since, "right")) - 1), np.searchsorted(op_t, pv_t[kept][-1]) + 1)
    return make_record(op_t[acting], op[acting], pv_t[kept], pv[kept])
