"""The errors a user can mend. Each message names the cause and the remedy."""

import shlex
import sys
from collections.abc import Iterable
from difflib import get_close_matches
from importlib.util import find_spec

# Commands name the dependency, because streamopt itself is on no package index.
EXTRAS = {
    "cluster": "distributed>=2025.1",
    "metrics": "prometheus-client>=0.21",
    "modbus": "pymodbus>=3.16,<3.17",
    "opcua": "asyncua>=2.1,<3",
}


class StreamoptError(Exception):
    """Base of every error that is shown without a traceback."""

    exit_status = 2


class InputError(StreamoptError, ValueError):
    """A bad argument, or a file or message that cannot be read."""


class RefusalError(StreamoptError):
    """The data cannot support a model, or no gains meet the limits."""

    exit_status = 3


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones, with the nearest as a suggestion."""
    names = list(known)
    folded = {other.casefold(): other for other in names}
    hint = "".join(f" Did you mean {folded[near]!r}?" for near in get_close_matches(name.casefold(), folded, n=1))
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}.")


def missing_extra(feature: str, extra: str) -> InputError:
    """The error for a feature whose optional dependency is absent, with the command that installs it here."""
    if find_spec("pip"):
        installer = [sys.executable, "-m", "pip", "install"]
    else:  # as in the environments that uv makes
        installer = ["uv", "pip", "install", "--python", sys.executable]
    command = shlex.join([*installer, EXTRAS[extra]])
    return InputError(f"{feature} needs the extra {extra!r}. Install it with: {command}")
