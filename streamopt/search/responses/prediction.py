"""Responses that predict where the members should move, from their positions in earlier environments."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np
import scipy  # loads each part on first use

from streamopt.search.operators.variation import repair
from streamopt.search.options import check
from streamopt.search.population import Array, Population
from streamopt.search.responses.diversity import RDI
from streamopt.search.run import Run

ORDER = 3  # of the autoregression
MEMORY = 23  # environments that it is fitted to


class LPS:
    """Move each member on as it moved from its nearest predecessor, with noise (Zhou et al. 2007)."""

    _before: Array | None = None

    def respond(self, population: Population, run: Run) -> Array:
        x, before = population.x, self._before
        self._before = x
        if before is None:
            return RDI().respond(population, run)
        move = x - before[scipy.spatial.distance.cdist(x, before, "sqeuclidean").argmin(axis=1)]
        sigma = np.sqrt((move**2).mean(axis=1, keepdims=True)) / 2
        return repair(x + move + sigma * run.rng.standard_normal(x.shape), x, run)


@dataclass
class Forecaster:
    """An autoregression for each coordinate of a series of points (Zhou, Jin and Zhang 2014)."""

    history: deque[Array] = field(default_factory=lambda: deque(maxlen=MEMORY))

    def after(self, latest: Array, run: Run) -> tuple[Array, Array] | None:
        """Record `latest`; forecast the next value and its variance, once there are as many equations as unknowns."""
        self.history.append(latest)
        if len(self.history) < 2 * ORDER:
            return None
        series = np.array(self.history).reshape(len(self.history), -1).T
        windows = np.lib.stride_tricks.sliding_window_view(series, ORDER, axis=1)
        past, targets = windows[:, :-1], series[:, ORDER:, None]
        # Constant and sinusoidal series make the fit singular; a trace of ridge picks the minimum-norm solution.
        gram = past.mT @ past
        ridge = (1e-12 * np.trace(gram, axis1=1, axis2=2) + 1e-300)[:, None, None] * np.eye(ORDER)
        predicted = windows @ np.linalg.solve(gram + ridge, past.mT @ targets)
        variance = ((predicted[:, :-1] - targets) ** 2).mean(axis=(1, 2)).reshape(latest.shape)
        forecast = predicted[:, -1].reshape(latest.shape)
        return np.where((run.lower <= forecast) & (forecast <= run.upper), forecast, latest), variance


class FPS:
    """Forecast the front's ends and its point nearest the ideal (Hatzakis and Wallace 2006)."""

    def __init__(self) -> None:
        self._landmarks = Forecaster()

    def respond(self, population: Population, run: Run) -> Array:
        best = population[population.violation == population.violation.min()]
        f = np.nan_to_num(best.f, nan=1e100, posinf=1e100, neginf=1e100)
        rows = [*f.argmin(axis=0), ((f - f.min(axis=0)) ** 2).sum(axis=1).argmin()]
        forecast = self._landmarks.after(best.x[rows], run)
        if forecast is None:
            return RDI(0.5).respond(population, run)
        centre, variance = forecast
        signs = run.rng.choice([-1, 1], (2, *centre.shape))
        points = np.vstack([centre, *(centre + 1.6449 * np.sqrt(variance) * signs)])[: len(population)]
        x, order = population.x.copy(), run.rng.permutation(len(population))
        predicted, others = order[: len(points)], order[len(points) :]
        x[predicted] = repair(points, x[predicted], run)
        random = others[: round(0.3 * len(others))]
        x[random] = run.uniform(len(random))
        return x


class PPS:
    """Forecast the population's centre and carry its shape along (Zhou, Jin and Zhang 2014)."""

    def __init__(self) -> None:
        self._centres = Forecaster()
        self._shape = np.empty(0)

    def respond(self, population: Population, run: Run) -> Array:
        x, centre = population.x, population.x.mean(axis=0)
        before, self._shape = self._shape, x - centre
        forecast = self._centres.after(centre, run)
        if forecast is None:
            return RDI(0.5).respond(population, run)
        centre, variance = forecast
        reshaping = scipy.spatial.distance.cdist(self._shape, before).min(axis=1).mean()
        sigma = np.sqrt(variance + reshaping**2 / x.shape[1])
        return repair(centre + self._shape + sigma * run.rng.standard_normal(x.shape), x, run)


class FD:
    """First-order difference: move every `stride`-th member as the centre last moved (Cao et al. 2017)."""

    def __init__(self, *, stride: int = 3) -> None:
        check(stride=stride)
        self._stride = stride
        self._centre: Array | None = None

    def respond(self, population: Population, run: Run) -> Array:
        x, centre = population.x.copy(), population.x.mean(axis=0)
        if self._centre is not None:
            x[:: self._stride] += centre - self._centre
        self._centre = centre
        return x


class Kalman:
    """An approximation of Muruganantham, Tan and Vadakkepat 2016: a constant-velocity filter for each coordinate.

    `process` and `measurement` are the noise variances. Most optimizers reorder their members, so each takes over the
    filter of the predecessor that held its place relative to the centre.
    """

    def __init__(self, *, process: float = 0.04, measurement: float = 0.01) -> None:
        check(process=process, measurement=measurement)
        self._process, self._measurement = process, measurement
        self._shape: Array | None = None
        self._state = np.empty(0)  # (members, variables, 2): the predicted position and velocity
        self._covariance = np.eye(2)  # does not depend on the data, so one serves all filters

    def respond(self, population: Population, run: Run) -> Array:
        x, shape = population.x, population.x - population.x.mean(axis=0)
        if self._shape is None:
            state = np.stack([x, np.zeros_like(x)], axis=-1)
        else:
            state = self._state[
                scipy.optimize.linear_sum_assignment(scipy.spatial.distance.cdist(shape, self._shape, "sqeuclidean"))[1]
            ]
        motion, covariance = np.array([[1.0, 1.0], [0.0, 1.0]]), self._covariance
        gain = covariance[0] / (covariance[0, 0] + self._measurement)
        self._state = (state + (x - state[..., 0])[..., None] * gain) @ motion.T
        self._covariance = motion @ (covariance - np.outer(gain, covariance[0])) @ motion.T + self._process * np.eye(2)
        self._shape = shape
        return self._state[..., 0]
