"""A preference: the sphere in objective space where the user wants points (Adekoya and Helbig 2023)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamopt.errors import InputError
from streamopt.search.population import Array


@dataclass(frozen=True, init=False)
class Sphere:
    """The objective vectors within `radius` of `centre`, once each difference is divided by its `scale`."""

    centre: tuple[float, ...]
    radius: float
    scale: tuple[float, ...]

    def __init__(self, centre: ArrayLike, radius: float, scale: ArrayLike | None = None) -> None:
        middle = _numbers(centre)
        if middle.ndim != 1 or not middle.size or not np.isfinite(middle).all():
            raise InputError(f"centre must hold a finite number for each objective, not {centre!r}.")
        length = _numbers(radius)
        if length.ndim or not 0 < length < np.inf:
            raise InputError(f"radius must be a positive, finite number, not {radius!r}.")
        units = np.ones_like(middle) if scale is None else _numbers(scale)
        if units.shape != middle.shape or not ((units > 0) & np.isfinite(units)).all():
            raise InputError(f"scale must hold a positive number for each of {len(middle)} objectives, not {scale!r}.")
        object.__setattr__(self, "centre", tuple(middle.tolist()))
        object.__setattr__(self, "radius", float(length))
        object.__setattr__(self, "scale", tuple(units.tolist()))

    def excess(self, f: ArrayLike) -> Array:
        """The scaled distance (k,) of the points f (k, m) beyond the radius: 0 inside, infinite if not finite."""
        f = np.asarray(f, dtype=float)
        if f.ndim != 2 or f.shape[1] != len(self.centre):
            raise InputError(
                f"The preference's centre has {len(self.centre)} values, but the objectives have shape {f.shape}. "
                "Give it one for each objective."
            )
        with np.errstate(over="ignore"):
            distance = np.hypot.reduce(abs(f - self.centre) / self.scale, axis=1)
        return np.where(np.isnan(distance), np.inf, np.maximum(distance - self.radius, 0))


def _numbers(given: ArrayLike) -> Array:
    try:
        return np.array(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        return np.array(np.nan)
