"""The problem to solve: objectives, bounds and constraints."""

from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from dataclasses import KW_ONLY, dataclass
from inspect import isawaitable, iscoroutine, iscoroutinefunction
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from streamopt.errors import InputError
from streamopt.search.population import Array

Bound: TypeAlias = ArrayLike | Callable[[Any], ArrayLike]
Function: TypeAlias = Callable[[Array, Any], ArrayLike | Awaitable[ArrayLike]]

EQUALITY_TOLERANCE = 1e-4  # pymoo's own

# How this thread waits for what an async function returns. `track` sets it.
waiter: ContextVar[Callable[[Awaitable[Any]], Any] | None] = ContextVar("waiter", default=None)


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `objectives(X, env)`, which maps k points (k, n) to their objectives (k, m) or (k,), within a box.

    `lower` and `upper` hold a bound for each variable. Either may be a function of `env`, which is read again after
    each detected change. `constraints(X, env)` gives (k,) or (k, c) values that must be at most 0; it is called
    straight after `objectives`, with the same points. Under `track`, both may be async. A point with a NaN or infinite
    objective is infeasible. `guesses(env)` gives points worth trying at the start and after each change. With `binary`,
    every variable is 0 or 1. `integer` is True if every variable is a whole number, or a mask or the indices of those
    that are. `repair(X, env)` returns the points to evaluate and keep in place of X.
    """

    objectives: Function
    lower: Bound
    upper: Bound
    _: KW_ONLY
    constraints: Function | None = None
    guesses: Callable[[Any], ArrayLike] | None = None
    binary: bool = False
    repair: Callable[[Array, Any], ArrayLike] | None = None
    integer: ArrayLike = False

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
        whole = self._whole(len(lower))
        lower[whole], upper[whole] = np.ceil(lower[whole]), np.floor(upper[whole])
        if (lower > upper).any():
            raise InputError(f"The bounds of integer variable {(lower > upper).argmax()} hold no whole number.")
        return lower, upper

    def _whole(self, variables: int) -> Array:
        """A mask of the integer variables."""
        mask, given = np.zeros(variables, bool), np.asarray(self.integer)
        try:
            mask[given if given.size else []] = True
        except IndexError:
            raise InputError(
                f"integer must be True, a mask of {variables} booleans or indices below that, not {self.integer!r}."
            ) from None
        if given.dtype != bool and np.unique(given).size < given.size:  # such as [1, 0, 1], meant as a mask
            raise InputError(f"integer repeats an index in {self.integer!r}. Write a mask with True and False.")
        return mask

    def mend(self, x: Array, env: Any, rng: np.random.Generator) -> Array:
        """The points that stand for x, which lies in the box."""
        if self.binary:
            x = x.round()
        elif self.integer is not False:  # up or down by chance, or a step of less than a half would never count
            x = np.where(self._whole(x.shape[1]), np.floor(x) + (rng.random(x.shape) < x % 1), x)
        if self.repair is None:
            return x
        mended = np.array(self.repair(x, env), dtype=float, order="C")
        if mended.shape != x.shape:
            raise InputError(f"repair returned shape {mended.shape}. It must keep the shape of X, {x.shape}.")
        return mended

    def evaluate(self, x: Array, env: Any) -> tuple[Array, Array]:
        """Objectives (k, m) and constraint values (k, c) of the points x."""
        f = _values(self.objectives, x, env)
        if f.ndim not in (1, 2) or len(f) != len(x) or 0 in f.shape[1:]:
            raise InputError(
                f"objectives returned shape {f.shape} for {len(x)} points. It must return a row for each point and "
                "a column for each objective, such as np.column_stack([f1, f2])."
            )
        f = f[:, None] if f.ndim == 1 else f
        if self.constraints is None:
            return f, np.empty((len(x), 0))
        g = _values(self.constraints, x, env)
        if g.ndim not in (1, 2) or len(g) != len(x):
            raise InputError(f"constraints returned shape {g.shape} for {len(x)} points. Return a row for each point.")
        return f, g.reshape(len(x), -1)


def _values(function: Function, x: Array, env: Any) -> Array:
    values = function(x.copy(), env)  # it may edit what it is given
    if isawaitable(values):
        if (wait := waiter.get()) is None:
            if iscoroutine(values):
                values.close()
            raise InputError(
                "Tracker.step cannot await async objectives or constraints. Define them with `async def`, and use "
                "`async for update in track(tracker, events)`."
            )
        values = wait(values)
    return np.array(values, dtype=float, order="C")


def is_async(problem: Problem) -> bool:
    functions = problem.objectives, problem.constraints
    return any(iscoroutinefunction(f) or iscoroutinefunction(type(f).__call__) for f in functions)


def is_pymoo(kind: type) -> bool:
    return any(base.__module__ == "pymoo.core.problem" for base in kind.__mro__)


def as_problem(given: Any, name: str = "problem") -> Problem:
    """A Problem as it is, or one that stands for a pymoo problem."""
    if isinstance(given, Problem):
        return given
    if not is_pymoo(type(given)):
        raise InputError(f"{name} must be a Problem(objectives, lower, upper) or a pymoo problem, not {given!r}.")
    if getattr(given, "vars", None) or given.xl is None or given.xu is None:
        raise InputError("A pymoo problem needs the arrays xl and xu as its bounds, and no mixed `vars`.")
    source = _Pymoo(given)
    return Problem(
        source.objectives,
        source.lower,
        source.upper,
        constraints=source.constraints if given.has_constraints() else None,
        binary=source.kind == "b",
        integer=source.kind in "iu",
    )


class _Pymoo:
    """A dynamic problem's `time` is set to `env`, unless that is None. Any other problem ignores `env`."""

    def __init__(self, source: Any) -> None:
        self._source, self._dtype = source, np.dtype(source.vtype or float)
        self._violations = np.empty((0, 0))
        self.kind = self._dtype.kind

    def _at(self, env: Any) -> Any:
        if env is not None and hasattr(self._source, "time"):
            if not isinstance(env, Real):
                raise InputError(f"The env of a dynamic pymoo problem is its time, a number, not {env!r}.")
            self._source.time = env
        return self._source

    def lower(self, env: Any) -> Array:
        return self._at(env).xl

    def upper(self, env: Any) -> Array:
        return self._at(env).xu

    def objectives(self, x: Array, env: Any) -> Array:
        x = x.astype(self._dtype) if self.kind in "biu" else x
        f, g, h = self._at(env).evaluate(x, return_values_of=["F", "G", "H"])
        self._violations = np.hstack([g, abs(h) - EQUALITY_TOLERANCE])
        return f

    def constraints(self, x: Array, env: Any) -> Array:
        return self._violations
