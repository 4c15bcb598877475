"""The compiled simulation of many PID loops around one sampled plant."""

from typing import NamedTuple

import numpy as np
from numba import njit

from streamopt.tuning.controller import Controller
from streamopt.tuning.scoring.sampling import Sampled

BAND = 0.02  # of a unit step: the band that defines settling time
_WIDTH = 104  # loops simulated together: few enough for the first-level cache, and rows do not share its sets
_PACK = 8  # a block is padded to a multiple of this, so that no scalar remainder is left


class Runs(NamedTuple):
    """One entry per loop: its gains, the steps that hit it at t = 0, its op limits and the pv it should end at."""

    kp: np.ndarray
    ki: np.ndarray
    kd: np.ndarray
    tf: np.ndarray
    sp: np.ndarray
    load: np.ndarray
    low: np.ndarray
    high: np.ndarray
    final: np.ndarray


class Indicators(NamedTuple):
    """One entry per loop, with e = final - pv. Integrals use the trapezoid rule; times are interpolated."""

    iae: np.ndarray
    itae: np.ndarray
    excess: np.ndarray  # ∫ max(0, -e) dt
    peak: np.ndarray  # max pv
    rise_time: np.ndarray  # from 10 % to 90 % of `final`
    settling_time: np.ndarray  # the last time that |e| exceeded BAND · final
    effort: np.ndarray  # Σ |Δop|
    largest: np.ndarray  # max |e|
    late: np.ndarray  # max |e| over the last eighth of the run
    error: np.ndarray  # e at the last sample
    integral: np.ndarray  # the controller's I at the last sample


def simulate(
    plant: Sampled, controller: Controller, runs: Runs, dt: float, samples: int, *, shape: bool = True
) -> Indicators:
    """Indicators of loops that start at rest and run for `samples` samples of `dt`.

    Without `shape` it is faster, and leaves itae, excess, rise_time and settling_time at 0.
    """
    return Indicators(*_simulate(plant, controller, runs, dt, samples, shape, np.empty((2, 0, 0))))


def trace(plant: Sampled, controller: Controller, runs: Runs, dt: float, samples: int) -> np.ndarray:
    """pv and op of the same simulation, with shape (2, loops, samples)."""
    record = np.empty((2, len(runs.kp), samples))
    _simulate(plant, controller, runs, dt, samples, False, record)
    return record


def _simulate(
    plant: Sampled, controller: Controller, runs: Runs, dt: float, samples: int, shape: bool, record: np.ndarray
) -> np.ndarray:
    n = len(plant.c)
    system = np.zeros((n + 1, n + 2))  # [x; y] at the next sample, from [x, new input, old input]
    system[:n, :n], system[:n, n], system[:n, n + 1] = np.eye(n) + plant.change, plant.new, plant.old
    system[n] = plant.c @ system[:n]
    system[n, n] += plant.d
    table = np.array(runs, dtype=float)
    out = np.empty((len(Indicators._fields), table.shape[1]))
    most = float((controller.rate_limit or np.inf) * dt)
    options = (
        controller.derivative_on == "error",
        controller.anti_windup == "freeze",
        float(controller.weight),
        most,
        shape,
    )
    for first in range(0, table.shape[1], _WIDTH):
        _block(system, min(plant.lag, samples), table, first, float(dt), samples, *options, out, record)
    return out


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def _block(
    system: np.ndarray,
    lag: int,
    runs: np.ndarray,
    first: int,
    dt: float,
    samples: int,
    on_error: bool,
    freeze: bool,
    b: float,
    most: float,
    shape: bool,
    out: np.ndarray,
    record: np.ndarray,
) -> None:
    """Simulate up to _WIDTH loops from column `first`. Time is the outer loop, and the inner ones vectorise.

    The controllers' state is rows of one array of fixed width, which lets the compiler prove that none overlap.
    """
    n, count = len(system) - 1, min(_WIDTH, runs.shape[1] - first)
    width = min((count + _PACK - 1) // _PACK * _PACK, _WIDTH)
    w = np.zeros((26, _WIDTH))
    iae, itae, excess, peak, rise, settling, effort, largest = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
    late, error, integral, derivative, before, pv, op = w[8], w[9], w[10], w[11], w[12], w[13], w[14]
    kp, ki, kd, decay, sp, load, low, high, final = w[15], w[16], w[17], w[18], w[19], w[20], w[21], w[22], w[23]
    last_pv, valve = w[24], w[25]
    x, ring = np.zeros((2, n, _WIDTH)), np.zeros((lag + 2, width))
    for j in range(count):
        for row in range(9):
            w[15 + row, j] = runs[row, first + j]
        tf = decay[j]
        ki[j], kd[j], decay[j] = ki[j] * dt, kd[j] / (tf + dt), tf / (tf + dt)
    kick, head = 1.0 if on_error else 0.0, 0

    for k in range(samples):
        for j in range(width):
            e, v = sp[j] - pv[j], kick * sp[j] - pv[j]
            derivative[j] = decay[j] * derivative[j] + kd[j] * (v - before[j]) + 1e-200  # subnormals are slow
            before[j] = v
            direct, push = b * kp[j] * e + derivative[j], ki[j] * e
            integral[j] -= (1 - b) * kp[j] * (pv[j] - last_pv[j])
            last_pv[j] = pv[j]
            held = direct + integral[j]
            stuck = freeze & (((held > high[j]) & (push > 0)) | ((held < low[j]) & (push < 0)))
            integral[j] = _clip(integral[j] + (0.0 if stuck else push), low[j], high[j])
            u = _clip(direct + integral[j], low[j], high[j])
            effort[j] += abs(u - op[j])
            op[j] = u

        weight, t = dt / 2 if k == 0 or k == samples - 1 else dt, k * dt
        watch = 1.0 if 8 * k >= 7 * (samples - 1) else 0.0
        for j in range(width if shape else 0):
            e = final[j] - pv[j]
            size, earlier, band = abs(e), abs(error[j]), BAND * final[j]
            itae[j] += weight * t * size
            excess[j] += weight * _larger(-e, 0.0)
            pace = 1 / _larger(pv[j] - peak[j], 1e-100)
            below_90 = _clip((0.9 * final[j] - peak[j]) * pace, 0.0, 1.0)
            rise[j] += dt * (below_90 - _clip((0.1 * final[j] - peak[j]) * pace, 0.0, 1.0))
            inside = _larger(band - size, 0.0) / _larger(earlier - size, 1e-100)
            settling[j] = _larger(settling[j], t - dt * inside if earlier > band else 0.0)
        for j in range(width):
            error[j] = final[j] - pv[j]
            size, peak[j] = abs(error[j]), _larger(peak[j], pv[j])
            iae[j] += weight * size
            largest[j] = _larger(largest[j], size)
            late[j] = _larger(late[j], watch * size)
        if record.size:
            for j in range(count):
                record[0, first + j, k], record[1, first + j, k] = pv[j], op[j]

        for j in range(width):
            ring[head, j] = op[j] + load[j]
        for j in range(width if most < np.inf else 0):  # a load step stays linear
            valve[j] = _clip(op[j], valve[j] - most, valve[j] + most) if sp[j] else op[j]
            ring[head, j] = valve[j] + load[j]
        head = head + 1 if head <= lag else 0  # now the oldest entry, u[k - lag - 1]
        new, now = head + 1 if head <= lag else 0, k & 1
        for i in range(n + 1):
            target = pv if i == n else x[1 - now, i]
            from_new, from_old = system[i, n], system[i, n + 1]
            for j in range(width):
                target[j] = from_new * ring[new, j] + from_old * ring[head, j]
            for m in range(n):
                factor = system[i, m]
                for j in range(width):
                    target[j] += factor * x[now, m, j]

    for row in range(len(out)):
        for j in range(count):
            out[row, first + j] = w[row, j]


@njit(cache=True, nogil=True)
def _larger(a: float, b: float) -> float:
    """max in one instruction; the built-in also orders NaNs."""
    return a if a > b else b


@njit(cache=True, nogil=True)
def _clip(value: float, low: float, high: float) -> float:
    return _larger(value if value < high else high, low)
