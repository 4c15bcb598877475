"""A user's own problem, named as "module:object"."""

import pkgutil
import sys
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from streamopt.bench.problems.benchmark import CACHED_FRONTS, Benchmark
from streamopt.errors import InputError
from streamopt.search.population import Array
from streamopt.search.problem import Problem, as_problem, is_pymoo
from streamopt.text import import_fault


def resolve(spec: str) -> Any:
    """The object of a module that is installed or in the current folder."""
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    return pkgutil.resolve_name(spec)


def load(spec: str, variables: int | None) -> Benchmark:
    """The object is a Benchmark, a Problem whose env is t, a pymoo problem, or a class or function that makes one."""
    try:
        found = resolve(spec)
        if isinstance(found, type) and is_pymoo(found):
            found = found() if variables is None else found(n_var=variables)
        elif callable(found) and not is_pymoo(type(found)):
            found = found()
        benchmark = _adapt(spec, found)
        _check(benchmark)
    except Exception as error:  # the user's code may raise anything
        cause = error if isinstance(error, InputError) else import_fault(error)
        raise InputError(
            f"Cannot load the problem {spec!r} ({cause}). Give module:object, with the module installed or in this "
            "folder, and the object a Benchmark, a Problem or a pymoo problem."
        ) from error
    return benchmark


def _adapt(name: str, found: object) -> Benchmark:
    if isinstance(found, Benchmark):
        return found
    if isinstance(found, Problem):
        return Benchmark(name, found, _count_objectives(found, 0.0))
    if is_pymoo(type(found)):
        return _from_pymoo(name, found)
    raise InputError(f"it is of type {type(found).__name__}")


def _count_objectives(problem: Problem, env: Any) -> int:
    lower, upper = problem.box(env)
    return problem.evaluate(np.linspace(lower, upper, 5)[1:-1], env)[0].shape[1]


def _check(benchmark: Benchmark) -> None:
    """Fail now, not in the middle of an experiment."""
    env, m = benchmark.environment(0, 0.0), benchmark.objectives
    if (count := _count_objectives(benchmark.problem, env)) != m:
        raise InputError(f"it declares {m} objectives and returns {count}")
    if m < 2:
        raise InputError("an experiment needs two or more objectives")
    if (front := benchmark.front(env)) is not None and np.shape(front)[1:] != (m,):
        raise InputError(f"its front has shape {np.shape(front)}, not (points, {m})")


def _from_pymoo(name: str, source: Any) -> Benchmark:
    """A dynamic problem's `time` is set to t; any other never changes."""
    dynamic = hasattr(source, "time")

    @lru_cache(maxsize=CACHED_FRONTS)
    def front(t: float) -> Array | None:
        if dynamic:
            source.time = t
        return source.pareto_front(use_cache=False)

    return Benchmark(name, as_problem(source), source.n_obj, front=lambda t: front(t if dynamic else 0.0))
