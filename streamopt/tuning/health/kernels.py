"""Compiled inner loops: where a valve would have been, and how well a linear plant behind it foretells pv."""

import numpy as np
from numba import njit

STICKS, SLIDES, SLOW, CURVED, CLIPPED, LATE = range(6)
PV_LAGS, VALVE_LAGS = 6, 10


@njit(cache=True, nogil=True)
def travel(op: np.ndarray, valve: np.ndarray, out: np.ndarray) -> None:
    """The path of `valve`, which is its kind and three numbers.

    One that STICKS stays until op is `a` away, and jumps to `b` times that short of it; it starts `c` times that
    from op. One that SLIDES then follows until op stops or turns. A SLOW one moves by at most `a` in a sample, a
    CURVED one is exponential, a CLIPPED one has no effect outside `a` to `b`, and a LATE one is linear, with a delay
    of `a` samples and a lag of `b`.
    """
    kind, a, b, c = valve[0], valve[1], valve[2], valve[3]
    x, way, last = op[0] + a * c, 0.0, op[0]
    for k in range(len(op)):
        u = op[k]
        if kind == SLOW:
            x += min(max(u - x, -a), a)
        elif kind == LATE:
            x += (op[max(k - int(a), 0)] - x) * (1 / (1 + b))
        elif kind == CURVED:
            x = np.exp(a * u)
        elif kind == CLIPPED:
            x = min(max(u, a), b)
        elif kind == SLIDES and way * (u - last) > 0:
            x = u - way * a * b
        elif abs(u - x) > a:
            way = 1.0 if u > x else -1.0
            x = u - way * a * b
        else:
            way = 0.0
        out[k], last = x, u


@njit(cache=True, nogil=True, fastmath=True)
def _products(x: np.ndarray, y: np.ndarray, first_x: int, first_y: int, out: np.ndarray) -> None:
    """Sums over k of x[k - first_x - i] y[k - first_y - j]. Each diagonal follows from its first."""
    n, start = len(x), VALVE_LAGS
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            p, q = first_x + i, first_y + j
            if i and j:
                out[i, j] = out[i - 1, j - 1] + x[start - p] * y[start - q] - x[n - p] * y[n - q]
            else:
                a, b, total = x[start - p : n - p], y[start - q : n - q], 0.0
                for k in range(n - start):
                    total += a[k] * b[k]
                out[i, j] = total


@njit(cache=True, nogil=True, fastmath=True)
def misfits(op: np.ndarray, pv: np.ndarray, size: int, valves: np.ndarray) -> np.ndarray:
    """For each valve, the squared error of foretelling `pv`, in blocks of `size`, from its past and the valve's."""
    n, own, width = len(pv), PV_LAGS + 1, PV_LAGS + VALVE_LAGS + 2
    path, x, ones, found = np.empty(len(op)), np.empty(n), np.ones(n), np.empty(len(valves))
    sums, work = np.zeros((width, width)), np.empty((width, width))  # pv now, its past, a constant, the valve's past
    _products(pv, pv, 0, 0, sums[:own, :own])
    _products(pv, ones, 0, 0, sums[:own, own : own + 1])
    sums[own, own] = n - VALVE_LAGS
    for v in range(len(valves)):
        travel(op, valves[v], path)
        for k in range(n):
            total = 0.0
            for j in range(k * size, (k + 1) * size):
                total += path[j]
            x[k] = total / size
        _products(pv, x, 0, 1, sums[:own, own + 1 :])
        total = 0.0
        for k in range(VALVE_LAGS, n):
            total += x[k]
        for j in range(VALVE_LAGS):
            total += x[VALVE_LAGS - 1 - j] - x[n - 1 - j]
            sums[own, own + 1 + j] = total
        _products(x, x, 1, 1, sums[own + 1 :, own + 1 :])
        for i in range(width):
            for j in range(i, width):
                work[i, j] = sums[i, j]
        for p in range(width - 1, 0, -1):  # eliminate all but pv now
            pivot = work[p, p] + 1e-9 * n
            for i in range(p):
                share = work[i, p] / pivot
                for j in range(i, p):
                    work[i, j] -= share * work[j, p]
        found[v] = max(work[0, 0], 0.0) + 1e-6 * n
    return found
