"""The simulation error of a plant with given poles and delay, its linear parameters solved for.

Gain, offset and initial state enter the response linearly, so they are projected out (variable projection) and
only the poles and the delay are left to search.
"""

from typing import NamedTuple

import numpy as np
from numba import njit


class Record(NamedTuple):
    """`op` is held from each of `op_t`, and was zero before; `pv` is read at `pv_t`. Time starts at zero."""

    op_t: np.ndarray
    op: np.ndarray
    pv_t: np.ndarray
    pv: np.ndarray


@njit(cache=True, nogil=True)
def _hold(pole: complex, span: float) -> tuple[complex, complex]:
    """(a, b) such that z' = pole z + u moves z to a z + b u in `span`."""
    x = pole * span
    if abs(x.real) + abs(x.imag) < 1e-4:
        b = span * (1 + x * (0.5 + x / 6))
        return 1 + pole * b, b
    a = np.exp(x) if x.imag else complex(np.exp(x.real))
    return a, (a - 1) / pole


@njit(cache=True, nogil=True)
def _mode(record: Record, pole: complex, delay: float) -> np.ndarray:
    """Rows: the exact response of exp(-delay s) / (s - pole) to op, and the free response exp(pole t)."""
    op_t, op, pv_t, _ = record
    out = np.zeros((2, len(pv_t)), np.complex128)
    state, free, i, before = 0j, 1 + 0j, 0, 0.0
    # Exponentials are most of the cost, and an even clock needs each only once.
    step = part = gap = -1.0
    step_a = step_b = part_a = part_b = decay = 0j
    for k in range(len(pv_t)):
        if abs(pv_t[k] - before - gap) > 1e-9:
            gap = pv_t[k] - before
            decay = _hold(pole, gap)[0]
        before = pv_t[k]
        free = free * decay if abs(free.real) + abs(free.imag) > 1e-30 else 0j
        out[1, k] = free
        now = pv_t[k] - delay
        while i + 1 < len(op_t) and op_t[i + 1] <= now:
            if abs(op_t[i + 1] - op_t[i] - step) > 1e-9:
                step = op_t[i + 1] - op_t[i]
                step_a, step_b = _hold(pole, step)
            state = step_a * state + step_b * op[i]
            i += 1
        if now > op_t[0]:
            if abs(now - op_t[i] - part) > 1e-9:
                part = now - op_t[i]
                part_a, part_b = _hold(pole, part)
            out[0, k] = part_a * state + part_b * op[i]
    return out


@njit(cache=True, nogil=True)
def regressors(record: Record, poles: tuple[complex, complex], order: int, delay: float, at_rest: bool) -> np.ndarray:
    """Rows: the offset, the free responses unless `at_rest`, and last the response of 1 / Π(s - pole) to op.

    Only the first `order` poles count; two must differ. A pole at zero adds a drift, because the op that
    balances an integrator is unknown.
    """
    first = _mode(record, poles[0], delay)
    pair = poles[0].imag != 0
    second = first if order == 1 or pair else _mode(record, poles[1], delay)
    integrates = poles[0] == 0
    free = int(integrates) if at_rest else order
    scale = 1.0 if order == 1 else 1 / (poles[0].imag if pair else (poles[0] - poles[1]).real)
    rows = np.ones((free + 2, len(record.pv)))
    for k in range(len(record.pv)):
        if free > 0:
            rows[1, k] = record.pv_t[k] if integrates else first[1, k].real
        if free > 1:
            rows[2, k] = first[1, k].imag if pair else second[1, k].real
        if order == 1:
            rows[free + 1, k] = first[0, k].real
        else:
            rows[free + 1, k] = scale * (first[0, k].imag if pair else first[0, k].real - second[0, k].real)
    return rows


@njit(cache=True, nogil=True)
def project(rows: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Least squares by modified Gram-Schmidt, which overwrites `rows` and skips those that are dependent.

    Returns the residual, the last row's coefficient, and the norm of what only the last row can explain: the
    coefficient's standard error is the noise over that norm.
    """
    residual = target.copy()
    squares = np.zeros(len(rows))
    coefficient = 0.0
    for i in range(len(rows)):
        whole = np.dot(rows[i], rows[i])
        for j in range(i):
            if squares[j] > 0:
                share = np.dot(rows[i], rows[j]) / squares[j]
                for k in range(len(target)):
                    rows[i, k] -= share * rows[j, k]
        left = np.dot(rows[i], rows[i])
        coefficient = 0.0
        if left > 1e-18 * whole:
            squares[i] = left
            coefficient = np.dot(rows[i], residual) / left
            for k in range(len(target)):
                residual[k] -= coefficient * rows[i, k]
    return residual, coefficient, np.sqrt(squares[-1])


def independent_samples(residual: np.ndarray) -> float:
    """How many white samples a coloured residual is worth: its length over its autocorrelation time."""
    n = len(residual)
    covariance = np.fft.irfft(np.abs(np.fft.rfft(residual, 2 * n)) ** 2)[:n]
    if covariance[0] <= 0:
        return float(n)
    positive = covariance[: max(1, int(np.argmax(covariance <= 0)))]
    return max(n / (2 * float(positive.sum() / covariance[0]) - 1), min(n, 10.0))
