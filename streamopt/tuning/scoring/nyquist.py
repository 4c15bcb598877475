"""Compiled stability test and peak sensitivity of a sampled loop; neither costs more for a longer delay.

Everything is written in v = (z - 1) / (z + 1), which on the unit circle is j nu, with nu = tan(ω dt / 2). The loop is
L = z^-lag N(v) / D(v). Polynomials are stored lowest power first.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

# The helpers allocate nothing, so they need not count references to the plant's arrays at every call.
_jit = njit(cache=True, nogil=True, error_model="numpy", _nrt=False)  # type: ignore[call-overload]
_TINY, _HUGE = 1e-40, 1e20  # the range of nu² searched for crossovers
_TURN = 0.5  # radians of delay phase over which a parabola follows the Nyquist curve


class Plant(NamedTuple):
    """gain · z^-lag · Π(v - zeros) / Π(v - poles), with what can be worked out before the gains are known."""

    gain: float
    lag: float
    zeros: np.ndarray
    poles: np.ndarray
    num_squared: np.ndarray  # |N|² and |D|² as polynomials in nu², of equal length
    den_squared: np.ndarray
    grid: np.ndarray  # values of nu that resolve everything but the delay
    turn: np.ndarray  # the delay's phase across each interval of the grid
    response: np.ndarray


Pid = tuple[float, float, float, float]  # (c0 + c1 v + c2 v²) / (v (1 + a v))


@_jit
def _pid(gains: np.ndarray, dt: float) -> Pid:
    a, i = 1 + 2 * gains[3] / dt, gains[1] * dt / 2
    return i, gains[0] + i + i * a, (gains[0] + i) * a + 2 * gains[2] / dt, a


@_jit
def _pid_at(pid: Pid, nu: float) -> complex:
    c0, c1, c2, a = pid
    return complex(c1, c2 * nu - c0 / nu) * complex(1.0, -a * nu) * (1 / (1 + a * a * nu * nu))


@_jit
def _loop_at(plant: Plant, pid: Pid, nu: float) -> complex:
    angle = -2 * plant.lag * math.atan(nu)
    top, bottom = plant.gain * complex(math.cos(angle), math.sin(angle)), 1 + 0j
    for zero in plant.zeros:
        top *= 1j * nu - zero
    for pole in plant.poles:
        bottom *= 1j * nu - pole
    return _pid_at(pid, nu) * top * bottom.conjugate() * (1 / _square(bottom))


@_jit
def _square(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@_jit
def _horner(table: np.ndarray, row: int, x: float) -> float:
    value = 0.0
    for i in range(table.shape[1] - 1 - row, -1, -1):
        value = value * x + table[row, i]
    return value


@_jit
def _root(table: np.ndarray, row: int, low: float, high: float) -> float:
    """The one root of a row between low and high: bisection of the logarithm, then guarded Newton steps."""
    rising = _horner(table, row, low) < 0
    x = math.sqrt(low * high)
    for _ in range(100):
        value = _horner(table, row, x)
        if (value < 0) == rising:
            low = x
        else:
            high = x
        if high < 2 * low:
            step = value / _horner(table, row + 1, x)
            if abs(step) < 1e-14 * x or high - low < 1e-14 * x:
                break
            if low < x - step < high:
                x -= step
                continue
        x = math.sqrt(low * high)
    return x


@_jit
def _sign_changes(table: np.ndarray, row: int) -> int:
    count, before = 0, 0.0
    for i in range(table.shape[1] - row):
        if table[row, i] != 0:
            count += before != 0 and (before < 0) != (table[row, i] < 0)
            before = table[row, i]
    return count


@_jit
def _crossovers(plant: Plant, pid: Pid, table: np.ndarray, roots: np.ndarray) -> int:
    """Put each nu at which |L| = 1 in `roots`, ascending, and return how many there are.

    They are roots of |N|² - |D|², which does not involve the delay. Row r of `table` gets its r-th derivative,
    whose roots bracket those of the row above.
    """
    c0, c1, c2, a = pid
    size = table.shape[1]
    for i in range(size):
        table[0, i] = 0.0
    for i in range(size - 2):
        num, den = plant.num_squared[i], plant.den_squared[i]
        table[0, i] += num * c0 * c0
        table[0, i + 1] += num * (c1 * c1 - 2 * c0 * c2) - den
        table[0, i + 2] += num * c2 * c2 - den * a * a
    for top in range(size - 1):
        for i in range(size - top - 1):
            table[top + 1, i] = table[top, i + 1] * (i + 1)
        if _sign_changes(table, top) <= 1:  # by Descartes' rule, this row has at most one positive root
            break
    count = 0
    for row in range(top, -1, -1):
        low, found = _TINY, 0
        for i in range(count + 1):
            high = roots[i] if i < count else _HUGE
            if (_horner(table, row, low) < 0) != (_horner(table, row, high) < 0):
                roots[found] = _root(table, row, low, high)
                found += 1
            low = high
        count = found
    for i in range(count):
        roots[i] = math.sqrt(roots[i])
    return count


@_jit
def _sweep(roots: np.ndarray, low: float, high: float) -> float:
    """How far Π(j nu - roots) turns from low to high."""
    angle = 0.0
    for root in roots:
        ratio = (1j * high - root) * (1j * low - root).conjugate()
        angle += math.atan2(ratio.imag, ratio.real)
    return angle


@_jit
def _stable(plant: Plant, pid: Pid, roots: np.ndarray, count: int, steady: complex) -> bool:
    """The argument principle on D + N z^-lag, which turns by π/2 for each degree of D exactly when all is stable.

    Between crossovers one of the two terms is the larger, and the sum turns as that term does, to within a principal
    value at either end. Poles and zeros on the unit circle belong to the smaller term, so need no detour.
    """
    c0, c1, c2, a = pid
    for zero in plant.zeros:
        if zero == 0 and (c0 != 0 or _has_integrator(plant)):
            return False  # a pole at z = 1 is cancelled, so feedback cannot move it
    if c0 == 0 and c1 == 0 and _has_integrator(plant):
        return False
    low, first, above, angle = math.sqrt(_TINY), steady, _square(steady) > 1, 0.0
    if _square(1 + first) < 1e-24:
        return False
    for i in range(count + 1):
        high = roots[i] if i < count else math.sqrt(_HUGE)
        last = _loop_at(plant, pid, high)
        if above:
            angle += _sweep(plant.zeros, low, high) - 2 * plant.lag * (math.atan(high) - math.atan(low))
            angle += math.atan2(c1 * high, c0 - c2 * high * high) - math.atan2(c1 * low, c0 - c2 * low * low)
            ratio = (_square(last) + last.conjugate()) * (1 + first * (1 / _square(first)))
        else:
            angle += _sweep(plant.poles, low, high) + math.atan(a * high) - math.atan(a * low)
            ratio = (1 + last) * (1 + first).conjugate()
        angle += math.atan2(ratio.imag, ratio.real)
        low, first, above = high, last, not above
    degree = len(plant.poles) + (2 if c0 != 0 else 1)
    return abs(angle - degree * math.pi / 2) < 1.0


@_jit
def _has_integrator(plant: Plant) -> bool:
    return plant.den_squared[0] == 0


@_jit
def _nearest(plant: Plant, pid: Pid, low: float, high: float, first: complex, last: complex) -> float:
    """The least |1 + L|² on a short arc from `first` to `last`, located on a parabola and then evaluated exactly."""
    middle = _loop_at(plant, pid, (low + high) / 2)
    slope, bend = (last - first) * 0.5, (last + first) * 0.5 - middle
    t = 0.0
    for _ in range(4):
        point, tangent = 1 + middle + t * (slope + t * bend), slope + 2 * t * bend
        curvature = max(_square(tangent) + 2 * (point.conjugate() * bend).real, 0.01 * _square(tangent), 1e-300)
        t = min(max(t - (point.conjugate() * tangent).real / curvature, -1.0), 1.0)
    found = _loop_at(plant, pid, (low + high + t * (high - low)) / 2)
    return min(_square(1 + found), _square(1 + middle))


@_jit
def _walk(plant: Plant, pid: Pid, start: float, stop: float, pieces: int) -> float:
    """The least |1 + L|² over equal steps of frequency from nu = start to stop."""
    origin, span = math.atan(start), math.atan(stop) - math.atan(start)
    first, best = _loop_at(plant, pid, start), math.inf
    for i in range(pieces):
        end = math.tan(origin + span * (i + 1) / pieces)
        last = _loop_at(plant, pid, end)
        best = min(best, _nearest(plant, pid, start, end, first, last))
        start, first = end, last
    return best


@_jit
def _bound(first: complex, last: complex, turn: float, best: float) -> float:
    """A lower bound on |1 + L| between two neighbours of the grid; infinite if its square is plainly above `best`."""
    if turn > _TURN:
        return 1 - math.sqrt(max(_square(first), _square(last)))
    point, chord = 1 + first, last - first
    if _square(point) > 1.5 * best + 4.4 * _square(chord):  # at least (√best + 1.2 |chord|)²
        return math.inf
    along = min(max(-(point.conjugate() * chord).real / (_square(chord) + 1e-300), 0.0), 1.0)
    return math.sqrt(_square(point + along * chord)) - 0.2 * math.sqrt(_square(chord))


@_jit
def _distance(plant: Plant, pid: Pid, loop: np.ndarray, bound: np.ndarray) -> float:
    """The least |1 + L|² over the grid's range: bound each interval from below, and search the promising ones."""
    grid, turn, response = plant.grid, plant.turn, plant.response
    best = 1.0  # S averages 1 or more on the unit circle, by Bode's integral
    for g in range(len(grid)):
        loop[g] = response[g] * _pid_at(pid, grid[g])
    for g in range(len(grid)):
        best = min(best, _square(1 + loop[g]))
    first, last, enough = len(bound), 0, math.sqrt(best) * (1 - 1e-5)
    for g in range(len(bound)):
        bound[g] = _bound(loop[g], loop[g + 1], turn[g], best)
        if bound[g] < enough:
            first, last = min(first, g), g + 1
    while True:
        g, least = -1, math.sqrt(best) * (1 - 1e-5)
        for i in range(first, last):
            if bound[i] < least:
                g, least = i, bound[i]
        if g < 0:
            return best
        bound[g] = math.inf
        if turn[g] <= _TURN:
            best = min(best, _nearest(plant, pid, grid[g], grid[g + 1], loop[g], loop[g + 1]))
            continue
        # The curve circles the origin here, and comes closest within one lap of the end where |L| is larger.
        start, stop = (grid[g], grid[g + 1]) if _square(loop[g]) > _square(loop[g + 1]) else (grid[g + 1], grid[g])
        lap = min(turn[g], 7.0)
        stop = math.tan(math.atan(start) + (math.atan(stop) - math.atan(start)) * lap / turn[g])
        best = min(best, _walk(plant, pid, start, stop, int(lap / _TURN) + 1))


@njit(cache=True, nogil=True, error_model="numpy")
def analyse(plant: Plant, gains: np.ndarray, dt: float, out: np.ndarray) -> None:
    """Fill the rows of `out` with Ms, the highest crossover in rad/s (0 if none) and the phase margin in radians.

    Columns of unstable loops are left as they are.
    """
    size = len(plant.poles) + 3
    table, roots = np.empty((size, size)), np.empty(size)
    loop, bound = np.empty(len(plant.grid), np.complex128), np.empty(len(plant.turn))
    for k in range(len(gains)):
        pid = _pid(gains[k], dt)
        if not (pid[3] >= 1 and abs(pid[0]) + abs(pid[1]) + abs(pid[2]) + pid[3] < 1e100):
            continue
        count = _crossovers(plant, pid, table, roots)
        steady = _loop_at(plant, pid, math.sqrt(_TINY))
        if not _stable(plant, pid, roots, count, steady):
            continue
        best, phase = min(_distance(plant, pid, loop, bound), _square(1 + steady)), math.inf
        for i in range(count):
            crossing = _loop_at(plant, pid, roots[i])
            best = min(best, _square(1 + crossing))
            phase = min(phase, abs(math.atan2(-crossing.imag, -crossing.real)))
            nu = roots[i] / 30
            while nu < min(plant.grid[0], 30 * roots[i]):  # gains so low that the peak may lie below the grid
                ends = _loop_at(plant, pid, nu), _loop_at(plant, pid, 1.25 * nu)
                best = min(best, _nearest(plant, pid, nu, 1.25 * nu, ends[0], ends[1]))
                nu *= 1.25
        out[0, k] = 1 / math.sqrt(best)
        out[1, k] = 2 * math.atan(roots[count - 1]) / dt if count else 0.0
        out[2, k] = phase


@njit(cache=True, nogil=True, error_model="numpy")
def delay_margin(plant: Plant, gains: np.ndarray, dt: float) -> float:
    """The fewest seconds of added delay that turn a crossover of a stable loop onto -1."""
    size, pid, least = len(plant.poles) + 3, _pid(gains, dt), math.inf
    table, roots = np.empty((size, size)), np.empty(size)
    for i in range(_crossovers(plant, pid, table, roots)):
        crossing = _loop_at(plant, pid, roots[i])
        least = min(least, (math.pi + math.atan2(crossing.imag, crossing.real)) / (2 * math.atan(roots[i])))
    return least * dt
