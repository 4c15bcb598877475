"""Quality indicators of a front, such as IGD and hypervolume. Objectives are minimised and not normalised."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import moocore
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from streamopt.errors import InputError, unknown
from streamopt.search.population import Array

__all__ = ["INDICATORS", "Indicator", "coverage", "hypervolume", "label", "measure", "over_time", "reference_point"]

_EXACT_UP_TO = 5  # objectives
_ESTIMATE_SAMPLES = 2**15


@dataclass(frozen=True)
class Indicator:
    """`series` marks those that come from `over_time`, and `by_volume` those that rest on the hypervolume."""

    label: str
    lower_is_better: bool
    series: bool = False
    by_volume: bool = False


INDICATORS = {
    "igd": Indicator("IGD", True),
    "igd_plus": Indicator("IGD+", True),
    "gd": Indicator("GD", True),
    "gd_n": Indicator("GD (Van Veldhuizen)", True),
    "vd": Indicator("VD", True),
    "hv": Indicator("Hypervolume", False, by_volume=True),
    "hvr": Indicator("Hypervolume ratio", False, by_volume=True),
    "accuracy_gap": Indicator("Accuracy (hypervolume difference)", True, by_volume=True),
    "accuracy": Indicator("Accuracy (share of the best hypervolume)", False, series=True, by_volume=True),
    "stability": Indicator("Stability", True, series=True, by_volume=True),
    "reactivity": Indicator("Reactivity", True, series=True, by_volume=True),
    "spacing": Indicator("Spacing (Schott)", True),
    "spacing_n": Indicator("Spacing (Helbig and Engelbrecht)", True),
    "spread": Indicator("Maximum spread", False),
    "solutions": Indicator("Number of solutions", False),
    "density": Indicator("Density", True),
}
_PER_FRONT = [name for name, indicator in INDICATORS.items() if not indicator.series]


def label(name: str, objectives: int) -> str:
    """An indicator's name as shown to people, which says so where it is an estimate."""
    indicator = INDICATORS[name]
    return indicator.label + (" (estimate)" if indicator.by_volume and objectives > _EXACT_UP_TO else "")


def measure(
    front: ArrayLike,
    true_front: ArrayLike | None,
    names: Iterable[str] | None = None,
    *,
    reference: ArrayLike | None = None,
) -> dict[str, float]:
    """The named indicators, by default all that need no series, of one environment's non-dominated points (k, m).

    Points that are not finite are left out. An empty front is infinitely far away and has no volume. What needs the
    true front is NaN without one, and evenness is NaN below two points. `reference` replaces `reference_point`.
    """
    wanted = _PER_FRONT if names is None else list(names)
    for name in wanted:
        if name not in _PER_FRONT:
            raise unknown("indicator of a single front", name, _PER_FRONT)
    comparison = _Comparison(*_pair(front, true_front), reference)
    return {name: float(getattr(comparison, name)) for name in wanted}


def over_time(hv: ArrayLike, *, tolerance: float = 0.05) -> dict[str, Array]:
    """Accuracy, stability and reactivity (Cámara et al.) in each environment, from a run's hypervolumes.

    Reactivity counts the environments until accuracy is again within `tolerance` of this one's, so 1 is the best;
    if it never is, one more than those that remain. It is NaN in the last environment, and stability in the first.
    """
    volumes = np.asarray(hv, dtype=float)
    best = np.fmax.accumulate(volumes)
    accuracy = volumes / np.where(best > 0, best, 1.0)
    reactivity = np.full(len(volumes), math.nan)
    for k in np.flatnonzero(~np.isnan(accuracy[:-1])):
        reactivity[k] = 1 + np.append(accuracy[k + 1 :] >= (1 - tolerance) * accuracy[k], True).argmax()
    stability = np.maximum(0.0, -np.diff(accuracy, prepend=math.nan))
    return {"accuracy": accuracy, "stability": stability, "reactivity": reactivity}


def coverage(a: ArrayLike, b: ArrayLike) -> float:
    """The share of b's points that some point of a dominates or equals (Zitzler 1999); NaN if b is empty."""
    first, second = _pair(a, b)
    if not len(first) or not len(second):
        return 0.0 if len(second) else math.nan
    columns = first.T.copy()  # several times faster to compare than rows
    return float(np.mean([(columns <= point[:, None]).all(axis=0).any() for point in second]))


def reference_point(true_front: ArrayLike) -> Array:
    """1.1 times each objective's maximum; where that is not positive, past it by a tenth of its size or range."""
    rows = np.array(_points(true_front).T, order="C")
    top = rows.max(axis=1)
    span = top - rows.min(axis=1)
    size = np.where(top > 1e-9 * span, top, np.maximum(-top, span))
    return top + 0.1 * np.where(size > 0, size, 1.0)


def hypervolume(front: ArrayLike, reference: ArrayLike) -> float:
    """Exact up to five objectives, and moocore's deterministic estimate above."""
    points, corner = _points(front), np.asarray(reference, dtype=float)
    if not len(points):
        return 0.0
    if corner.shape != points.shape[1:]:
        raise InputError(f"The reference point needs {points.shape[1]} values, one per objective, not {corner}.")
    if len(corner) <= _EXACT_UP_TO:
        return float(moocore.hypervolume(points, ref=corner))
    return float(moocore.hv_approx(points, ref=corner, nsamples=_ESTIMATE_SAMPLES))


@lru_cache(maxsize=256)
def _true_volume(front: bytes, reference: tuple[float, ...]) -> float:
    """Every run meets the same true fronts."""
    return hypervolume(np.frombuffer(front).reshape(-1, len(reference)), reference)


def _points(given: ArrayLike | None) -> Array:
    points = np.asarray([] if given is None else given, dtype=float)
    if not points.size:
        return np.empty((0, 0))
    if points.ndim != 2:
        raise InputError(f"A front needs a row for each point and a column for each objective, not {points.shape}.")
    finite = np.isfinite(points)
    return points if finite.all() else points[finite.all(axis=1)]


def _pair(a: ArrayLike | None, b: ArrayLike | None) -> tuple[Array, Array]:
    first, second = _points(a), _points(b)
    if len(first) and len(second) and first.shape[1] != second.shape[1]:
        raise InputError(f"Fronts of {first.shape[1]} and {second.shape[1]} objectives cannot be compared.")
    return first, second


class _Comparison:
    """Each indicator as an attribute, so that work is shared and only done when asked for."""

    def __init__(self, found: Array, true: Array, reference: ArrayLike | None) -> None:
        self.found, self.true, self.given_reference = found, true, reference
        self.solutions = len(found)
        self.comparable = bool(len(found) and len(true))
        self.no_distance = math.inf if len(true) else math.nan

    @property
    def igd(self) -> float:
        return moocore.igd(self.found, ref=self.true) if self.comparable else self.no_distance

    @property
    def igd_plus(self) -> float:
        return moocore.igd_plus(self.found, ref=self.true) if self.comparable else self.no_distance

    @cached_property
    def squared_errors(self) -> Array:
        if not self.comparable:
            return np.array([self.no_distance])
        return cdist(self.found, self.true, "sqeuclidean").min(axis=1)

    @property
    def gd(self) -> float:
        return np.sqrt(self.squared_errors).mean()

    @property
    def gd_n(self) -> float:
        """Zhang et al., eq. 14: the root of the summed squares, over the number of points."""
        return math.sqrt(self.squared_errors.sum()) / len(self.squared_errors)

    @property
    def vd(self) -> float:
        return math.sqrt(self.squared_errors.mean())

    @cached_property
    def reference(self) -> Array | None:
        if self.given_reference is not None:
            return np.asarray(self.given_reference, dtype=float)
        return reference_point(self.true) if len(self.true) else None

    @cached_property
    def hv(self) -> float:
        return math.nan if self.reference is None else hypervolume(self.found, self.reference)

    @cached_property
    def true_hv(self) -> float:
        if self.reference is None or not len(self.true):
            return math.nan
        return _true_volume(self.true.tobytes(), tuple(self.reference))

    @property
    def hvr(self) -> float:
        return self.hv / self.true_hv if self.true_hv else math.nan

    @property
    def accuracy_gap(self) -> float:
        return abs(self.hv - self.true_hv)

    def nearest(self, norm: int) -> Array:
        """Each point's distance to its nearest neighbour."""
        if self.solutions < 2:
            return np.full(2, math.nan)
        return KDTree(self.found).query(self.found, k=2, p=norm)[0][:, 1]

    @property
    def spacing(self) -> float:
        return self.nearest(1).std(ddof=1)

    @cached_property
    def density(self) -> float:
        """Lafetá et al., eq. 6."""
        return self.nearest(2).std(ddof=1)

    @property
    def spacing_n(self) -> float:
        """Helbig and Engelbrecht, eq. 21: the same deviation taken over n, not n - 1, and then divided by n."""
        n = self.solutions
        return self.density * math.sqrt((n - 1) / n) / n if n else math.nan

    @property
    def spread(self) -> float:
        """Helbig and Engelbrecht, eq. 26, with each ratio squared. Ranges that do not meet count as 0."""
        if not self.comparable:
            return 0.0 if len(self.true) else math.nan
        found, true = self.found.T.copy(), self.true.T.copy()
        low, high = true.min(axis=1), true.max(axis=1)
        overlap = np.minimum(found.max(axis=1), high) - np.maximum(found.min(axis=1), low)
        ratios = np.divide(overlap.clip(min=0), high - low, out=1.0 * (overlap >= 0), where=high > low)
        return math.sqrt(ratios @ ratios / len(ratios))
