"""Keep PID loops tuned while their plants drift."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from streamopt import moved  # noqa: F401  (makes old module names importable)
from streamopt.errors import InputError, RefusalError, StreamoptError

if TYPE_CHECKING:
    from streamopt.engine import Update, track
    from streamopt.live.retuner.retuner import Retuner
    from streamopt.search import Front, Problem, Sphere, Tracker
    from streamopt.tuning.advice.result import Advice
    from streamopt.tuning.advice.tune import tune

__all__ = [
    "Advice",
    "Front",
    "InputError",
    "Problem",
    "RefusalError",
    "Retuner",
    "Sphere",
    "StreamoptError",
    "Tracker",
    "Update",
    "track",
    "tune",
]

_HOMES = {
    "Advice": "tuning.advice.result",
    "Front": "search",
    "Problem": "search",
    "Retuner": "live.retuner.retuner",
    "Sphere": "search",
    "Tracker": "search",
    "Update": "engine",
    "track": "engine",
    "tune": "tuning.advice.tune",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts without NumPy and Numba.
    if name not in _HOMES:
        raise AttributeError(f"module 'streamopt' has no attribute {name!r}")
    return getattr(import_module(f"streamopt.{_HOMES[name]}"), name)
