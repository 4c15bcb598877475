"""Following a steady drift, at the cost of evaluating each member once."""

import numpy as np
import scipy  # loads each part on first use

from streamopt.search.population import Array, Population
from streamopt.search.run import Run

GAIN = 0.7  # the share of the search's correction that is added to the velocity
DAMPING = 0.97
WIDTH = 0.5  # of a neighbourhood, squared, as a share of the members' mean square distance


class Drift:
    """Moves each member by a velocity, and corrects that by where the search then took the members around it."""

    def __init__(self) -> None:
        self._placed: Array | None = None
        self._velocity = np.empty(0)

    def respond(self, population: Population, run: Run) -> Population:
        x = population.x[np.arange(run.size) * len(population) // run.size]
        velocity, span = np.zeros_like(x), np.maximum(run.upper - run.lower, 1e-300)
        if self._placed is not None:
            apart = scipy.spatial.distance.cdist(x / span, self._placed / span, "sqeuclidean")
            nearest = apart.argmin(axis=1)
            own = DAMPING * self._velocity[nearest] + GAIN * (x - self._placed[nearest])
            weights = np.maximum(1 - apart[:, nearest] / (WIDTH * apart.mean() + 1e-300), 1e-9)
            velocity = weights @ own / weights.sum(axis=1, keepdims=True)
        moved = run.evaluate(x + velocity)
        self._placed, self._velocity = moved.x, moved.x - x
        return moved
