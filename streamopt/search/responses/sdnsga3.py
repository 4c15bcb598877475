"""The response of SDNSGA-III (Zhang, Wang, Dong and Gandomi 2021)."""

from dataclasses import dataclass, field

import numpy as np

from streamopt.search.options import Checked
from streamopt.search.population import Array, Front, Population
from streamopt.search.run import Run


@dataclass(kw_only=True)
class SecondDifference(Checked):
    """Shift every third member by the change in the front's `centroid`, then move it at random within `radius`.

    Both are in the variables' own units. The paper's ablations are `radius=0` and `difference=False`.
    With `vector`, the centroid is the mean of the front's x (eqs. 5 and 6), and so has a direction.
    """

    difference: bool = True
    radius: float = 0.1
    vector: bool = False
    _before: Array | float | None = field(default=None, init=False, repr=False)

    def respond(self, population: Population, run: Run) -> Array:
        x, front = population.x.copy(), population.front()
        now = front.x.mean(axis=0) if self.vector and len(front) else centroid(front)
        moved = x[2::3]  # Algorithm 4 counts from 1
        if self.difference and now is not None and self._before is not None:
            moved += now - self._before  # eq. 8
        self._before = now
        moved += self.radius * _in_ball(len(moved), x.shape[1], run.rng)
        return x


def centroid(front: Front) -> float | None:
    """Eq. 7, a scalar: the length of the path through the points (mean of x, mean of f), over their number."""
    if not len(front):
        return None
    return float(np.hypot(np.diff(front.x.mean(axis=1)), np.diff(front.f.mean(axis=1))).sum() / len(front))


def _in_ball(count: int, dimensions: int, rng: np.random.Generator) -> Array:
    """Uniform points of the unit ball: those of a sphere with two more dimensions, projected."""
    normal = rng.standard_normal((count, dimensions + 2))
    return normal[:, :dimensions] / np.linalg.norm(normal, axis=1, keepdims=True)
