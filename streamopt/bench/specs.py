"""Resolves an experiment's problem and algorithm names, built in or `module:object`, and hashes a user's code."""

import copy
import hashlib
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

from streamopt.bench import problems
from streamopt.bench.problems import Benchmark, custom
from streamopt.errors import InputError
from streamopt.search import algorithms
from streamopt.search.preference.handlers import checked_handler
from streamopt.text import import_fault

_IMPORTED: dict[str, tuple[object, str]] = {}


def benchmark(spec: str, variables: int | None, seed: int) -> Benchmark:
    """The problem, kept while its code stays the same, so that a process works out its true fronts once."""
    if ":" in spec and spec.partition(":")[0] not in sys.modules:
        problems.load(spec, variables=variables, seed=seed)  # imports it, which `digests` needs
    return _kept(spec, variables, seed, digests(spec))


@lru_cache(maxsize=4)
def _kept(spec: str, variables: int | None, seed: int, digests: tuple[str, ...]) -> Benchmark:
    return problems.load(spec, variables=variables, seed=seed)


def algorithm(spec: str) -> algorithms.Algorithm:
    """A name as it is, or a new copy of the pair (optimizer, response) that `module:object` is or returns."""
    spec = spec.partition("@")[0]
    if ":" not in spec:
        return spec
    with explaining_errors(f"The algorithm {spec}"):
        found = custom.resolve(spec)
        found = found() if callable(found) else copy.deepcopy(found)
        return (found, "none") if hasattr(found, "step") else found


def handler(spec: str) -> str | None:
    """The handler in `algorithm@handler`. Without one, an algorithm is not told of the preference."""
    return _options(spec)[0]


def budget(spec: str) -> float:
    """The factor in `algorithm@2.5x`, by which each of its environments lasts longer than the setting says."""
    return _options(spec)[1]


def _options(spec: str) -> tuple[str | None, float]:
    options = spec.split("@")[1:]
    budgets = [option for option in options if re.match(r"[\d.+-]", option)]
    handlers = [checked_handler(option) for option in options if option not in budgets]
    if len(budgets) > 1 or len(handlers) > 1:
        raise InputError(f"{spec} may have one handler and one budget, as in hde@death@2x. Remove the others.")
    factor = budgets[0] if budgets else "1x"
    if not re.fullmatch(r"\d*\.?\d+x", factor) or not float(factor[:-1]):
        raise InputError(f"The budget in {spec} must be a positive number and an x, such as @2.5x.")
    return handlers[0] if handlers else None, float(factor[:-1])


def digests(*specs: str) -> tuple[str, ...]:
    """A digest of the file behind each `module:object` that has been imported."""
    found = []
    for spec in specs:
        module = sys.modules.get(spec.partition(":")[0]) if ":" in spec else None
        if module and (origin := module.__spec__) and origin.has_location and origin.origin:
            # A notebook or a Dask worker goes on running what it imported, whatever the file says by now.
            if spec not in _IMPORTED or _IMPORTED[spec][0] is not origin:
                _IMPORTED[spec] = origin, hashlib.sha256(Path(origin.origin).read_bytes()).hexdigest()[:16]
            found.append(_IMPORTED[spec][1])
    return tuple(found)


@contextmanager
def explaining_errors(subject: str) -> Iterator[None]:
    """Turn a failure, most likely in a user's own code, into a message that says where it happened."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        libraries = (sys.prefix, sys.base_prefix, str(Path(__file__).parents[1]), "<")
        frame = ([frame for frame in frames if not frame.filename.startswith(libraries)] or frames)[-1]
        place = "" if frame.filename.startswith("<") else f" ({frame.filename}, line {frame.lineno})"
        raise InputError(
            f"{subject} failed with {import_fault(error)}{place}. Mend it and run again; finished runs are kept."
        ) from error
