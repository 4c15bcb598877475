"""Validation of the options of optimizers and responses. An option's name has one rule in all of them."""

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from streamopt.errors import InputError

_SHARES = {"crossover", "locality", "mutants", "neighbourhood", "share", "strangers"}
_LEAST_COUNTS = dict.fromkeys(("batches", "clusters", "generations", "replacements", "sample", "stride"), 1)
_LEAST_COUNTS |= {"population": 4, "seed": 0, "warm_up": 0}


def check(**options: Any) -> None:
    """Refuse a value that is not the share or the count that its name calls for, or else a number of 0 or more."""
    for name, value in options.items():
        if name in _LEAST_COUNTS:
            kind, low, high = Integral, _LEAST_COUNTS[name], math.inf
            rule = f"a whole number of at least {low}"
        else:
            kind, low, high = Real, 0, 1 if name in _SHARES else 1e300  # type: ignore[assignment]
            rule = "a number from 0 to 1" if name in _SHARES else "a finite number, 0 or more"
        if not isinstance(value, kind) or not low <= float(value) <= high:
            raise InputError(f"{name} must be {rule}, not {value!r}.")


@dataclass
class Checked:
    """A part whose numeric fields are checked when it is made."""

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if option.type in (int, float) or (option.type == int | None and value is not None):
                check(**{option.name: value})
