"""A linear plant with an exact delay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamopt.errors import InputError

MAX_ORDER = 12
_RANGE = 1e60  # squares of products of coefficients must stay within a float


@dataclass(frozen=True)
class Model:
    """num(s) / den(s) · exp(-delay s), highest power first, in seconds.

    Any sequences of real numbers will do; they are kept as tuples of floats without leading zeros.
    """

    num: tuple[float, ...]
    den: tuple[float, ...]
    delay: float = 0.0

    def __post_init__(self) -> None:
        num, den = _polynomial("num", self.num), _polynomial("den", self.den)
        if len(num) > len(den):
            raise InputError(
                f"the model is not proper: num has degree {len(num) - 1} and den {len(den) - 1}; "
                "add the lag that the real plant has to den"
            )
        if len(den) - 1 > MAX_ORDER:
            raise InputError(f"the model has order {len(den) - 1}; reduce it to order {MAX_ORDER} or less")
        if not is_number(self.delay) or not 0 <= self.delay < _RANGE:
            raise InputError(f"delay must be a finite number of seconds, 0 or more, not {self.delay!r}")
        object.__setattr__(self, "num", num)
        object.__setattr__(self, "den", den)
        object.__setattr__(self, "delay", float(self.delay))

    @classmethod
    def from_system(cls, system: Any, delay: float = 0.0) -> "Model":
        """The model of a continuous, proper, single-input single-output python-control system."""
        import control

        if not isinstance(system, control.TransferFunction | control.StateSpace):
            raise InputError(f"expected a python-control tf or ss system, not {type(system).__name__}")
        if not system.issiso():
            raise InputError("the system has several inputs or outputs; pick one pair, as in system[0, 0]")
        if not system.isctime():
            raise InputError("the system is discrete; give the continuous plant, and the sample time to the controller")
        if isinstance(system, control.StateSpace):
            return cls(*_from_state_space(system.A, system.B, system.C, system.D), delay)
        return cls(system.num[0][0], system.den[0][0], delay)

    @property
    def system(self) -> Any:
        """The python-control TransferFunction, without the delay, which that library cannot hold."""
        import control

        return control.tf(list(self.num), list(self.den))

    @cached_property
    def poles(self) -> np.ndarray:
        return roots_of(self.den)

    @cached_property
    def zeros(self) -> np.ndarray:
        return roots_of(self.num)

    @property
    def gain(self) -> float:
        """Steady-state pv per op; infinite for an integrating plant."""
        return self.num[-1] / self.den[-1] if self.den[-1] else math.copysign(math.inf, self.low_frequency_gain)

    @property
    def low_frequency_gain(self) -> float:
        """The steady-state gain with poles and zeros at the origin left out: an integrating plant's ramp rate."""
        return _lowest(self.num) / _lowest(self.den)

    @property
    def direction(self) -> int:
        """The sign that gains with integral action need: that of the gain, unless the plant is unstable."""
        return 1 if (_lowest(self.num) > 0) == (self.den[0] > 0) else -1


def is_number(value: object) -> bool:
    """Whether `value` is a real number other than NaN; True and False are not."""
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool) and value == value


def roots_of(polynomial: Sequence[float] | np.ndarray) -> np.ndarray:
    """Complex roots. Most polynomials here are too short to be worth an eigenvalue problem."""
    if len(polynomial) <= 2 and polynomial[0]:
        return np.array([0.0 - c / polynomial[0] for c in polynomial[1:]], complex)
    return np.roots(polynomial).astype(complex)


def _lowest(polynomial: tuple[float, ...]) -> float:
    return next(c for c in reversed(polynomial) if c)


def _polynomial(name: str, given: Any) -> tuple[float, ...]:
    values = list(given) if np.iterable(given) else [given]
    if not all(is_number(c) and (c == 0 or 1 / _RANGE < abs(c) < _RANGE) for c in values):
        raise InputError(f"{name} must be a list of finite numbers, each 0 or of size 1e-60 to 1e60, not {given!r:.80}")
    if not any(values):
        raise InputError(f"{name} needs a coefficient that is not zero")
    first = next(i for i, c in enumerate(values) if c)
    return tuple(float(c) for c in values[first:])


def _from_state_space(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> tuple[Any, Any]:
    """Polynomials without the rounding that would turn an integrator into a slow pole, or add far zeros."""
    if not all(np.isfinite(m).all() for m in (a, b, c, d)):
        raise InputError("the system's matrices must be finite")
    if not a.size or not (b @ c).any():
        return d[0], (1.0,)
    poles = np.linalg.eigvals(a)
    poles[abs(poles) < 1e-13 * abs(a).max()] = 0
    den = np.poly(poles).real
    scale = (abs(poles).max() or 1.0) / abs(b @ c).max()  # keeps the difference below well above rounding
    num = (np.poly(a - scale * b @ c).real - den) / scale
    num[0] = 0
    markov, bound = b, abs(b)
    for i in range(1, len(num)):
        if abs(c @ markov).item() > 1e-12 * (abs(c) @ bound).item():
            break
        num[i], markov, bound = 0, a @ markov, abs(a) @ bound
    return num + d.item() * den, den
