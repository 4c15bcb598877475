"""Stability, peak sensitivity and margins of the sampled loop, as the device runs it."""

import math
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy  # loads each part on first use
from numpy.typing import ArrayLike

from streamopt.tuning.controller import Controller, as_rows
from streamopt.tuning.model import Model, roots_of
from streamopt.tuning.scoring import nyquist
from streamopt.tuning.scoring.sampling import Sampled, sample, visible_poles

_RUNAWAY = 15.0  # a plant that grows by exp(15) within a sample and its delay is beyond any device


class Margins(NamedTuple):
    """How far a loop is from instability; (0, 0, inf) when it is unstable.

    `gain` is the factor by which the loop gain may rise, and `phase` the degrees by which its phase may shift.
    Either is infinite where there is no limit.
    """

    gain: float
    phase: float
    ms: float


class Analysis(NamedTuple):
    """Per tuning: Ms, the highest gain crossover in rad/s (0 if none), and the phase margin in radians."""

    ms: np.ndarray
    crossover: np.ndarray
    phase: np.ndarray


def peak_sensitivity(model: Model, controller: Controller, gains: ArrayLike) -> np.ndarray:
    """Ms = max |1 / (1 + L)| for each row of kp, ki, kd, tf; infinite where the loop is unstable."""
    return analyse(model, controller, gains).ms


def margins(model: Model, controller: Controller, gains: ArrayLike) -> Margins:
    """The margins of one tuning."""
    (row,) = as_rows(gains)
    ms, _, phase = (float(value[0]) for value in analyse(model, controller, row))
    if ms == math.inf:
        return Margins(0.0, 0.0, ms)
    low, high = 1.0, 1e12
    for points in (600, 100, 100, 100):
        factors = np.geomspace(low, high, points)
        scaled = np.column_stack([np.outer(factors, row[:3]), np.full(points, row[3])])
        unstable = np.flatnonzero(np.isinf(peak_sensitivity(model, controller, scaled)))
        if not unstable.size:
            return Margins(math.inf, math.degrees(phase), ms)
        low, high = factors[unstable[0] - 1], factors[unstable[0]]
    return Margins(float(low), math.degrees(phase), ms)


def delay_margin(model: Model, controller: Controller, gains: ArrayLike) -> float:
    """The seconds of added dead time that make one tuning unstable: 0 if it is so already, infinite if none do."""
    rows, dt = as_rows(gains), float(controller.sample_time)
    plant = nyquist_plant(model, dt)
    if plant is None or peak_sensitivity(model, controller, rows)[0] == math.inf:
        return 0.0
    return nyquist.delay_margin(plant, rows[0], dt)


def analyse(model: Model, controller: Controller, gains: ArrayLike) -> Analysis:
    """Ms with its by-products, which are 0 for an unstable loop."""
    dt = float(controller.sample_time)
    return analyse_plant(nyquist_plant(model, dt), as_rows(gains), dt)


def analyse_plant(plant: nyquist.Plant | None, rows: np.ndarray, dt: float) -> Analysis:
    out = np.zeros((3, len(rows)))
    out[0] = math.inf
    if plant is not None:
        nyquist.analyse(plant, rows, dt, out)
    return Analysis(*out)


@lru_cache(maxsize=128)
def nyquist_plant(model: Model, dt: float) -> nyquist.Plant | None:
    """The sampled plant in the variable v of `nyquist`; None if nothing can stabilise it."""
    if (model.poles.real * (dt + model.delay) > _RUNAWAY).any():
        return None
    sampled = sample(model, dt)
    if not np.isfinite(sampled.change).all():
        return None
    poles = np.tanh(visible_poles(model, dt) * dt / 2)
    gain, zeros = _numerator(sampled, poles)
    if model.num[-1] == 0 and zeros.size:
        zeros[np.argmin(abs(zeros))] = 0  # sampling keeps a zero at the origin, and rounding must not move it
    lag = sampled.lag + 1.0
    grid = _grid(np.concatenate([poles, zeros]), lag)
    angle, v = 2 * lag * np.arctan(grid), 1j * grid[:, None]
    response = gain * np.exp(-1j * angle) * (v - zeros).prod(axis=1) / (v - poles).prod(axis=1)
    squares = gain**2 * _squared(zeros, len(poles)), _squared(poles, len(poles))
    return nyquist.Plant(gain, lag, zeros, poles, *squares, grid, np.diff(angle), response)


def _numerator(plant: Sampled, poles: np.ndarray) -> tuple[float, np.ndarray]:
    """Gain and zeros of c (v (2 + change) - change)⁻¹ (new + old + v (new - old)) + d, from its matrix pencil."""
    n = len(poles)
    if not n:
        return plant.d, poles
    sizes = abs(poles[poles != 0])
    unit = min(math.exp(np.log(sizes).mean()), 1.0) if sizes.size else 1.0
    b_size, c_size = abs(plant.new + plant.old).max(), abs(plant.c).max() or 1.0
    constant, linear = np.zeros((2, n + 1, n + 1))
    constant[:n, :n], constant[:n, n] = plant.change / unit, (plant.new + plant.old) / b_size
    constant[n, :n], constant[n, n] = plant.c / c_size, plant.d * unit / (b_size * c_size)
    linear[:n, :n], linear[:n, n] = 2 * np.eye(n) + plant.change, (plant.old - plant.new) * unit / b_size
    top, bottom = _eigenvalues(constant, linear)
    finite = abs(top) * unit < 1e8 * abs(bottom)
    zeros = top[finite] / bottom[finite] * unit
    v = unit * (0.37 + 0.81j)  # any point at the plant's own scale that is neither pole nor zero
    state = np.linalg.solve(v * linear[:n, :n] - plant.change, plant.new + plant.old + v * (plant.new - plant.old))
    return float(((plant.c @ state + plant.d) * (v - poles).prod() / (v - zeros).prod()).real), zeros


def _eigenvalues(constant: np.ndarray, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The roots of det(constant - x linear), as fractions. The last row of `linear` is 0.

    A small determinant is expanded row by row, since loading SciPy would take longer than a whole search.
    """
    if len(constant) > 4:
        return tuple(scipy.linalg.eigvals(constant, linear, homogeneous_eigvals=True))
    taken = np.array([(*rows, False) for rows in product((False, True), repeat=len(constant) - 1)])
    terms = np.linalg.det(np.where(taken[:, :, None], -linear, constant))
    roots = roots_of(np.bincount(taken.sum(axis=1), terms)[::-1])
    return roots, np.ones(len(roots))


def _squared(roots: np.ndarray, degree: int) -> np.ndarray:
    """|Π(j nu - roots)|² = Π(nu² + roots²), lowest power of nu² first, padded to `degree`."""
    total = np.zeros(degree + 1, complex)
    total[0] = 1
    for root in roots:
        total = np.convolve(total, [root * root, 1])[:-1]
    return total.real.copy()


def _grid(roots: np.ndarray, lag: float) -> np.ndarray:
    """Twelve frequencies a decade, and more around each lightly damped pole or zero."""
    sizes = abs(roots[roots != 0])
    low, high = 1e-3 * sizes.min(initial=1 / lag), 300 * min(sizes.max(initial=1.0), 1e3)
    parts = [np.exp(np.arange(math.log(low), math.log(high), math.log(10) / 12))]
    for root in roots[roots.imag > abs(roots.real)]:
        width = max(abs(root.real) / root.imag, 1e-8)
        offsets = np.concatenate([width * np.arange(0.05, 1, 0.1), np.exp(np.arange(math.log(width), 0, 0.2))])
        parts += [root.imag * (1 + offsets), root.imag / (1 + offsets)]
    return np.unique(np.concatenate(parts)) if parts[1:] else parts[0]
