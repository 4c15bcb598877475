"""The problem to solve: objectives, bounds and constraints."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from streamopt.errors import InputError
from streamopt.search.population import Array

Bound: TypeAlias = ArrayLike | Callable[[Any], ArrayLike]


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `objectives(X, env)`, which maps k points (k, n) to their objectives (k, m), within a box.

    `lower` and `upper` hold a bound for each variable. Either may be a function of `env`, which is read again after
    each detected change. `constraints(X, env)` gives (k,) or (k, c) values that must be at most 0; it is called
    straight after `objectives`, with the same X. A point with a NaN or infinite objective is infeasible.
    `guesses(env)` gives points worth trying at the start and after each change. With `binary`, every variable is 0 or
    1. `repair(X, env)` returns the points to evaluate and keep in place of X.
    """

    objectives: Callable[[Array, Any], ArrayLike]
    lower: Bound
    upper: Bound
    _: KW_ONLY
    constraints: Callable[[Array, Any], ArrayLike] | None = None
    guesses: Callable[[Any], ArrayLike] | None = None
    binary: bool = False
    repair: Callable[[Array, Any], ArrayLike] | None = None

    def __post_init__(self) -> None:
        if not callable(self.objectives):
            raise InputError(f"objectives must be a function of (X, env), not {self.objectives!r}.")
        for name, arguments in ("constraints", "(X, env)"), ("guesses", "env"), ("repair", "(X, env)"):
            if (given := getattr(self, name)) is not None and not callable(given):
                raise InputError(f"{name} must be a function of {arguments}, not {given!r}.")
        if not callable(self.lower) and not callable(self.upper):
            self.box(None)

    def box(self, env: Any) -> tuple[Array, Array]:
        """The lower and upper bounds under `env`."""
        given = [bound(env) if callable(bound) else bound for bound in (self.lower, self.upper)]
        try:
            lower, upper = np.array(np.broadcast_arrays(*[np.atleast_1d(bound) for bound in given]), dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"lower and upper must be lists of numbers of one length, not {given}.") from None
        if lower.ndim != 1 or not lower.size or not np.isfinite([lower, upper]).all() or (lower > upper).any():
            raise InputError(f"Each variable needs finite bounds with lower <= upper; got {lower} and {upper}.")
        if self.binary and (lower.any() or (upper != 1).any()):
            raise InputError("Binary variables need the bounds 0 and 1, such as lower=[0] * n, upper=[1] * n.")
        return lower, upper

    def mend(self, x: Array, env: Any) -> Array:
        """The points that stand for x, which lies in the box."""
        x = x.round() if self.binary else x
        if self.repair is None:
            return x
        mended = np.array(self.repair(x, env), dtype=float, order="C")
        if mended.shape != x.shape:
            raise InputError(f"repair returned shape {mended.shape}. It must keep the shape of X, {x.shape}.")
        return mended

    def evaluate(self, x: Array, env: Any) -> tuple[Array, Array]:
        """Objectives (k, m) and constraint values (k, c) of the points x."""
        f = np.array(self.objectives(x, env), dtype=float, order="C")
        if f.ndim != 2 or len(f) != len(x) or f.shape[1] < 2:
            raise InputError(
                f"objectives returned shape {f.shape} for {len(x)} points. It must return a row for each point and "
                "a column for each of two or more objectives, such as np.column_stack([f1, f2])."
            )
        if self.constraints is None:
            return f, np.empty((len(x), 0))
        g = np.array(self.constraints(x, env), dtype=float, order="C")
        if g.ndim not in (1, 2) or len(g) != len(x):
            raise InputError(f"constraints returned shape {g.shape} for {len(x)} points. Return a row for each point.")
        return f, g.reshape(len(x), -1)
