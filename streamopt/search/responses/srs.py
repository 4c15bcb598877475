"""The self-adaptive response strategy (Liu, Li, Jin and Jiao 2021, section 3.3)."""

from collections.abc import Mapping

import numpy as np

from streamopt.search.options import check
from streamopt.search.population import Array, Population
from streamopt.search.responses.diversity import MDI, RDI
from streamopt.search.responses.prediction import FPS, LPS, MEMORY, PPS
from streamopt.search.run import Response, Run


class SRS:
    """A pool of responses, each filling as much of the new population as its descendants held of the last front.

    The first of the pool answers the first `warm_up` changes alone, while the others gather history; then all start
    with equal shares. A response whose share reaches zero never returns. Each must answer with unevaluated points.
    """

    def __init__(self, pool: Mapping[str, Response] | None = None, *, warm_up: int = MEMORY) -> None:
        check(warm_up=warm_up)
        self._pool = pool or {"rdi": RDI(), "mdi": MDI(), "lps": LPS(), "fps": FPS(), "pps": PPS()}
        self._warm_up = warm_up
        self._changes = 0
        self.shares = {name: float(place == 0) for place, name in enumerate(self._pool)}

    def resume(self, changes: int, shares: Mapping[str, float]) -> None:
        if shares.keys() == self.shares.keys():
            self._changes, self.shares = changes, dict(shares)

    def respond(self, population: Population, run: Run) -> Population:
        self._changes += 1
        if self._changes == self._warm_up + 1:
            self.shares = dict.fromkeys(self._pool, 1 / len(self._pool))
        elif self._changes > self._warm_up:
            self._credit(population)
        # Evenly spaced pointers into the cumulative shares give each response its share to within one member.
        size = len(population)
        pointers = (run.rng.permutation(size) + run.rng.random()) / size
        labels = 1 + np.cumsum(list(self.shares.values()))[:-1].searchsorted(pointers, side="right").astype(np.int8)
        x = np.empty_like(population.x)
        for label, (name, response) in enumerate(self._pool.items(), start=1):
            if self.shares[name] or self._changes <= self._warm_up:
                rows = (labels == label).nonzero()[0]
                x[rows] = response.respond(population, run)[rows]
        return run.evaluate(x, labels.repeat(3).reshape(size, 1, 3))

    def _credit(self, population: Population) -> None:
        counts = np.bincount(population.labels[population.best()].ravel(), minlength=len(self._pool) + 1)[1:]
        if counts.any():  # else the front is empty, or descends from guesses alone
            self.shares = dict(zip(self._pool, (counts / counts.sum()).tolist(), strict=True))


class WarmedUp:
    """A forecasting response as Liu et al. run it alone: RDI answers while it gathers a full history."""

    def __init__(self, response: Response) -> None:
        self._response, self._changes = response, 0

    def respond(self, population: Population, run: Run) -> Array | Population:
        self._changes += 1
        answer = self._response.respond(population, run)
        return answer if self._changes > MEMORY else RDI().respond(population, run)
