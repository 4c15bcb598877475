"""FDA (Farina, Deb and Amato 2004), dMOP (Goh and Tan 2009), HE (Helbig and Engelbrecht 2013) and JY (Jiang and
Yang 2017). benchmarks/problems.md says where a default departs from the printed form."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamopt.bench.problems.benchmark import Definition
from streamopt.bench.problems.fronts import UNIT, curve, sphere_front, wave_front, zdt_front
from streamopt.bench.problems.shapes import bend, columns, floor, scaled, sine, sphere, squares, wave, zdt
from streamopt.search.population import Array


def _fda1(x: Array, t: float) -> Array:
    return zdt(x[:, 0], 1 + squares(x[:, 1:] - sine(t)), 0.5)


def _fda2(x: Array, t: float) -> Array:
    """The repair by Deb, Rao and Karthik (2007), which gives g 5 of the 12 later variables."""
    h, split = 2 * sine(t - 1), 1 + (5 * x.shape[1] + 1) // 12
    return zdt(x[:, 0], 1 + squares(x[:, 1:split]), np.exp2(h + squares(x[:, split:] - h / 4)))


def _fda2_early(*, inverse: bool) -> Definition:
    """The exponent is h + Σ(x - h)², or its inverse; the front has the smallest exponent that the box allows."""

    def function(x: Array, t: float) -> Array:
        h, split = 0.75 + 0.7 * sine(t), (x.shape[1] + 1) // 2
        exponent = h + squares(x[:, split:] - h)
        return zdt(x[:, 0], 1 + squares(x[:, 1:split]), 1 / exponent if inverse else exponent)

    def front(t: float, n: int) -> Array:
        h, q = 0.75 + 0.7 * sine(t), n // 2
        return zdt_front(1 / (h + q * (1 + h) ** 2) if inverse else h + q * max(0, h - 1) ** 2)

    return Definition(function, front, variables=31)


def _fda3(positions: int) -> Definition:
    def function(x: Array, t: float) -> Array:
        s = sine(t)
        f1 = np.add.reduce(x[:, :positions] ** 10 ** (2 * s), axis=1)
        return zdt(f1, 1 + abs(s) + squares(x[:, positions:] - abs(s)), 0.5)

    def front(t: float, n: int) -> Array:
        f1 = positions * UNIT
        return curve(zdt(f1, np.maximum(1 + abs(sine(t)), f1 / 4), 0.5))

    return Definition(function, front, variables=30, leading=((0, 1),) * positions)


def _fda4(m: int) -> Definition:
    def function(x: Array, t: float) -> Array:
        return scaled(1 + squares(x[:, m - 1 :] - abs(sine(t))), sphere(x[:, : m - 1]))

    return Definition(function, lambda t, n: sphere_front(m), variables=m + 9, objectives=m, rest=(0, 1))


def _fda5(m: int) -> Definition:
    def function(x: Array, t: float) -> Array:
        s = abs(sine(t))
        return scaled(1 + s + squares(x[:, m - 1 :] - s), sphere(x[:, : m - 1] ** (1 + 100 * s**4)))

    return replace(_fda4(m), function=function, front=lambda t, n: (1 + abs(sine(t))) * sphere_front(m))


def _dmop1(x: Array, t: float) -> Array:
    return zdt(x[:, 0], 1 + 9 * squares(x[:, 1:]), bend(t))


def _abs_sine(t: float) -> float:
    return abs(sine(t))


def _dmop2(target: Callable[[float], float], *, factor: float = 1, low: float = 0) -> Definition:
    """A target below `low` cannot be reached, which lifts the front."""
    return Definition(
        lambda x, t: zdt(x[:, 0], 1 + factor * squares(x[:, 1:] - target(t)), bend(t)),
        lambda t, n: zdt_front(bend(t), 1 + factor * (n - 1) * min(target(t) - low, 0) ** 2),
        rest=(low, 1),
    )


def roaming(x: Array, position: int, target: float, factor: float = 1) -> Array:
    """FDA1 with any variable as f1."""
    y = x - target
    y[:, position] = 0
    return zdt(x[:, position], 1 + factor * squares(y), 0.5)


def _dmop3(target: Callable[[float], float], *, factor: float = 1) -> Definition:
    return Definition(
        lambda x, env: roaming(x, env[1], target(env[0]), factor),
        lambda t, n: zdt_front(0.5, 1 + factor * (n - 1) * min(target(t), 0) ** 2),
        rest=(0, 1),
        draw=lambda k, n, seed: int(np.random.default_rng([seed, k]).integers(n)),
    )


def _he_g(x: Array) -> Array:
    return 1 + 9 / (x.shape[1] - 1) * np.add.reduce(x[:, 1:], axis=1)


def _he1(f1: Array, g: Array | float, t: float) -> Array:
    return columns(f1, g - np.sqrt(f1 * g) - f1 * np.sin(10 * math.pi * t * f1))


def _he1_front(t: float, n: int) -> Array:
    return curve(_he1(np.append(UNIT, np.linspace(0, 1, 2 + int(4000 * abs(t)))), 1.0, t))


def _he2(f1: Array, g: Array, t: float) -> Array:
    root = (f1 / g) ** (bend(t) / 2)
    return columns(f1, g * (1 - root * (1 + root * np.sin(10 * math.pi * f1))))


def _he2_front(t: float, n: int) -> Array:
    """Below H = 0.7 the best g is not always 1, so it is searched for at each f1."""
    h = bend(t)
    g = 1 + 9 * np.linspace(0, 1, 200 if h < 0.7 else 1) ** 3
    by_f1 = columns(np.ones_like(UNIT), -(UNIT ** (h / 2)), -(UNIT**h) * np.sin(10 * math.pi * UNIT))
    return curve(columns(UNIT, (by_f1 @ np.array([g, g ** (1 - h / 2), g ** (1 - h)])).min(axis=1)))


def _jy_waves(t: float) -> int:
    return floor(6 * sine(t - 1))


def _jy2(x: Array, t: float) -> Array:
    return scaled(1 + squares(x[:, 1:] - sine(t)), wave(x[:, 0], 0.05, _jy_waves(t)))


def _jy3(x: Array, t: float) -> Array:
    y = x.copy()
    y[:, 0] = abs(x[:, 0] * np.sin((2 * floor(100 * sine(t) ** 2) + 0.5) * math.pi * x[:, 0]))
    return scaled(1 + squares(y[:, 1:] ** 2 - y[:, :-1]), wave(y[:, 0], 0.05, _jy_waves(t)))


def _jy5(x: Array, t: float) -> Array:
    return scaled(1 + squares(x[:, 1:]), wave(x[:, 0], 0.3 * sine(t - 1), 1))


_FDA1 = Definition(_fda1, lambda t, n: zdt_front(0.5), variables=20)
_FDA2 = Definition(_fda2, lambda t, n: zdt_front(2 ** (2 * sine(t - 1))), variables=13)
_DMOP1 = Definition(_dmop1, lambda t, n: zdt_front(bend(t)))
_OTHER_SIZES = (2, 4, 5, 6, 7, 8)

PROBLEMS = {
    "FDA1": _FDA1,
    "FDA2": _FDA2,
    "FDA2/deb": _FDA2,
    "FDA2/original": _fda2_early(inverse=True),
    "FDA2/direct": _fda2_early(inverse=False),
    "FDA3": _fda3(1),
    "FDA3/original": _fda3(5),
    "FDA4": _fda4(3),
    **{f"FDA4/m{m}": _fda4(m) for m in _OTHER_SIZES},
    "FDA5": _fda5(3),
    **{f"FDA5/m{m}": _fda5(m) for m in _OTHER_SIZES},
    "dMOP1": replace(_DMOP1, rest=(0, 1)),
    "dMOP1/wide": _DMOP1,
    "dMOP2": _dmop2(sine, low=-1),
    "dMOP2/original": _dmop2(sine),
    "dMOP2/nine": _dmop2(sine, factor=9),
    "dMOP2/abs": _dmop2(_abs_sine),
    "dMOP3": _dmop3(_abs_sine),
    "dMOP3/original": _dmop3(sine),
    "dMOP3/nine": _dmop3(sine, factor=9),
    "dMOP3/fixed": replace(_FDA1, variables=10),
    "HE1": Definition(lambda x, t: _he1(x[:, 0], _he_g(x), t), _he1_front, variables=30, rest=(0, 1)),
    "HE2": Definition(lambda x, t: _he2(x[:, 0], _he_g(x), t), _he2_front, variables=30, rest=(0, 1)),
    "JY2": Definition(_jy2, lambda t, n: wave_front(0.05, _jy_waves(t))),
    "JY3": Definition(_jy3, lambda t, n: wave_front(0.05, _jy_waves(t))),
    "JY5": Definition(_jy5, lambda t, n: wave_front(0.3 * sine(t - 1), 1)),
}
