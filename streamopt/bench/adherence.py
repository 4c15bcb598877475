"""How well a front keeps to a preference (Adekoya and Helbig 2023, sections 2.2 and 3.4)."""

import numpy as np
from scipy.spatial.distance import cdist

from streamopt.bench.indicators import Indicator
from streamopt.search.population import Array
from streamopt.search.preference import Sphere

INDICATORS = {
    "nnvd": Indicator("Points inside the preference (nNVD)", False),
    "snvd": Indicator("Spread inside the preference (sNVD)", False),
    "snvd_n": Indicator("Spread inside the preference, for each point (sNVD / nNVD)", False),
    "nvd": Indicator("Points outside the preference (nVD)", True),
    "dvd": Indicator("Deviation from the preference (dVD)", True),
}


def measure(front: Array, sphere: Sphere) -> dict[str, float]:
    excess = sphere.excess(front)
    outside = excess[excess > 0]
    return {
        "nnvd": len(front) - len(outside),
        "snvd": _tour(front[excess == 0] / sphere.scale),
        "nvd": len(outside),
        "dvd": float(np.sqrt(np.mean((1 + outside) ** 2))) if len(outside) else 0.0,  # eq. 11
    }


def derived(series: dict[str, Array]) -> dict[str, Array]:
    """What follows from a run's stored measures: the spread as the paper's tables give it."""
    return {"snvd_n": series["snvd"] / np.maximum(series["nnvd"], 1)} if "snvd" in series else {}


def _tour(points: Array) -> float:
    """Algorithm 1: the length of a round trip to each nearest unvisited point; for two points, their distance."""
    if len(points) < 2:
        return 0.0
    distances, here, total = cdist(points, points), 0, 0.0
    home = distances[0].copy()
    for _ in range(len(points) - 1):
        distances[:, here] = np.inf
        nearest = int(distances[here].argmin())
        total, here = total + distances[here, nearest], nearest
    return float(total + (home[here] if len(points) > 2 else 0))
