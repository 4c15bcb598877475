"""The set-point and load steps behind the objectives, each tuning simulated on a time grid that suits it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit

from streamopt.tuning.controller import Controller
from streamopt.tuning.goal import Goal
from streamopt.tuning.model import Model
from streamopt.tuning.reduction import Reduced, reduce
from streamopt.tuning.scoring import kernel
from streamopt.tuning.scoring.sampling import Sampled, sample

_SAMPLES = 800  # of a usual run
_MOST_SAMPLES = 40_000
_RADIANS = 20.0  # a run lasts at least this long, at the crossover frequency
_RUNAWAY = 100.0  # times the step: a plot of an unstable loop ends here
_LOAD_BAND = 0.05  # of its peak: a load response has settled within this
BASIC = ("unsettled", "iae", "load_iae", "effort", "overshoot")
MEASURED = (*BASIC, "itae", "rise_time", "settling_time", "j1")  # the others cost as much again


class Response(NamedTuple):
    """Changes from rest: pv and op after the set-point step, and after a load of one op unit at the plant's input."""

    t: np.ndarray
    pv: np.ndarray
    op: np.ndarray
    load_pv: np.ndarray
    load_op: np.ndarray


@dataclass(frozen=True)
class Experiment:
    """A unit set-point step, with the output limits scaled to match, and a unit load step, which stays linear."""

    model: Model
    controller: Controller
    goal: Goal

    @cached_property
    def room(self) -> tuple[float, float]:
        """How far op can fall and rise from rest, per unit of the step."""
        output, step, rest = self.controller.output, self.goal.step, self.goal.operating_point
        if output is None or step is None:
            return -math.inf, math.inf
        if rest is None:
            rest = sum(output) / 2 if math.isfinite(sum(output)) else 0.0
        rest = min(max(rest, output[0]), output[1])
        low, high = sorted((limit - rest) / step for limit in output)
        return low, high

    @cached_property
    def slew_time(self) -> float:
        """Roughly how long the step takes at full output; infinite if it is out of reach."""
        reach = self.room[self.model.low_frequency_gain > 0]
        if math.isinf(reach) or self.model.direction * self.model.low_frequency_gain < 0:
            return 0.0
        plant = reduce(self.model, self.controller, order=2)
        if reach == 0 or reach * self.model.gain <= 1:
            return math.inf
        return -plant.lag * math.log1p(-1 / max(abs(reach * plant.gain), 1.01))

    @cached_property
    def _device(self) -> Controller:
        """The controller per unit of the step. Without a step, its actuator is as fast as it need be."""
        rate, step = self.controller.rate_limit, self.goal.step
        return replace(self.controller, rate_limit=rate / abs(step) if rate and step else None)

    @cached_property
    def _plant(self) -> Reduced:
        return reduce(self.model, self.controller)

    def measure(self, gains: np.ndarray, crossover: np.ndarray, *, shape: bool = True) -> dict[str, np.ndarray]:
        """The MEASURED figures of stable tunings, or without `shape` the BASIC ones.

        A tuning's figures do not depend on the others beside it.
        """
        names = MEASURED if shape else BASIC
        out = np.empty((len(names), len(gains)))
        levels = self._levels(crossover)
        for level in set(levels.tolist()):
            rows = (levels == level).nonzero()[0]
            dt, samples = self._grid(level)
            out[:, rows] = self._measure(gains[rows], dt, samples, shape)
            again = rows[out[0, rows] > 0]
            if again.size and (longer := self._extended(samples)) > samples:
                out[:, again] = self._measure(gains[again], dt, longer, shape)
        return dict(zip(names, np.where(np.isnan(out), math.inf, out), strict=True))

    @np.errstate(all="ignore")
    def response(self, gains: np.ndarray, crossover: np.ndarray) -> Response:
        """The runs of one tuning, given as a single row, until a little after both have settled."""
        dt, samples = self._grid(self._levels(crossover)[0])
        samples = self._extended(samples)
        runs = self._runs(gains, dt)
        pv, op = kernel.trace(self._sampled(dt), self._device, runs, dt, samples)
        sane = (abs(pv[0]) < _RUNAWAY) & np.isfinite(pv + op).all(axis=0)
        if not sane.all():
            samples = int(sane.argmin())
        elif self.goal.horizon is None:
            error = abs(pv - runs.final[:, None])
            moving = np.flatnonzero((error > 0.01 * error.max(axis=1, keepdims=True)).any(axis=0))
            samples = min(samples, int(1.3 * moving.max(initial=0)) + 10)
        step, pv, op = self.goal.step or 1.0, pv[:, :samples], op[:, :samples]
        return Response(dt * np.arange(samples), step * pv[0], step * op[0], pv[1], op[1])

    def _levels(self, crossover: np.ndarray) -> np.ndarray:
        """Level 0 is a usual run at the true sample time; each level is four times as long as the one below."""
        own = 1 / (self._plant.delay + self._plant.lag)  # stands in where the loop gain never reaches 1
        span = _RADIANS / np.where(crossover > 0, crossover, own) / (_SAMPLES * self.controller.sample_time)
        return np.minimum(np.maximum(np.ceil(np.log2(span) / 2), -1), 20)

    def _grid(self, level: float) -> tuple[float, int]:
        """The simulation's time step and number of samples."""
        true = self.controller.sample_time
        dt = true * 4 ** max(level, 0)
        if self.goal.horizon is not None:
            dt = max(true, min(dt, self.goal.horizon / _SAMPLES), self.goal.horizon / _MOST_SAMPLES)
            return dt, max(round(self.goal.horizon / dt), 1) + 1
        waiting = 2 * self.model.delay + (2 * self.slew_time if self.slew_time < math.inf else 0.0)
        if rate := self._device.rate_limit:
            reach = abs(self._plant.gain) * rate
            waiting += 3 * (1 / reach + math.sqrt(self._plant.lag / reach))
        return dt, int(min(_SAMPLES * 4 ** min(level, 0) + waiting / dt, _MOST_SAMPLES))

    def _extended(self, samples: int) -> int:
        """The length of a second run, for a response that had not settled."""
        return samples if self.goal.horizon else min(4 * samples, _MOST_SAMPLES)

    def _sampled(self, dt: float) -> Sampled:
        return sample(self.model, dt, (dt - self.controller.sample_time) / 2)

    def _runs(self, gains: np.ndarray, dt: float) -> kernel.Runs:
        """Each tuning's set-point run, then each one's load run.

        A coarse step adds half of itself to the hold's and the derivative's lag, and to the integral's lead.
        The delay (in `_sampled`), tf and kp give that back, which leaves an error of second order.
        """
        extra = (dt - self.controller.sample_time) / 2
        table = np.empty((len(kernel.Runs._fields), 2, len(gains)))
        table[:4], table[4:] = gains.T[:, None], self._conditions
        if extra:
            table[0] -= table[1] * extra
            table[3] = np.maximum(table[3] - extra, 0)
        if not gains[:, 1].all():
            plain = gains[:, 1] == 0
            with np.errstate(all="ignore"):
                offset = 1 / (np.divide(1, self.model.gain) + gains[plain, 0])
                table[8][:, plain] = gains[plain, 0] * offset, offset
        return kernel.Runs(*table.reshape(len(table), -1))

    @cached_property
    def _conditions(self) -> np.ndarray:
        """sp, load, low, high and final of the two runs, for a controller with integral action."""
        low, high = self.room
        return np.array([(1, 0), (0, 1), (low, -math.inf), (high, math.inf), (1, 0)])[:, :, None]

    def _measure(self, gains: np.ndarray, dt: float, samples: int, shape: bool) -> np.ndarray:
        goal, runs = self.goal, self._runs(gains, dt)
        got = kernel.simulate(self._sampled(dt), self._device, runs, dt, samples, shape=shape)
        # An offset never ends, so it is charged for a time that is the same for every tuning of this model.
        charged = goal.horizon or 40 * self._plant.delay + min(self._plant.lag, 400 * self._plant.delay)
        numbers = dt, dt * (samples - 1), self.controller.sample_time, charged, abs(goal.step or 1.0)
        loads = not {"error", "load_iae"}.isdisjoint((*goal.objectives, *goal.limits))
        loop = float(self.model.gain), float(self.controller.weight)
        out = _figures(runs, got, tuple(map(float, numbers)), loop, goal.horizon is None, loads)
        return out if shape else out[: len(BASIC)]


@njit(cache=True, nogil=True, error_model="numpy")
def _figures(
    runs: kernel.Runs,
    got: kernel.Indicators,
    numbers: tuple[float, ...],
    loop: tuple[float, float],
    endless: bool,
    loads: bool,
) -> np.ndarray:
    """Rows of the MEASURED figures. `endless` runs count what would follow their end, and `loads` must settle too."""
    (dt, end, sample_time, charged, size), (gain, weight), k = numbers, loop, len(runs.kp) // 2
    out = np.empty((len(MEASURED), k))
    for j in range(2 * k - 1, -1, -1):  # the load runs first
        tail = 0.0
        if endless and runs.ki[j] != 0:
            # The integrator must end at the op that holds the set point, which fixes the error still to come.
            rest = runs.sp[j] / gain - runs.load[j] + (1 - weight) * runs.kp[j] * got.error[j]
            tail = (rest - got.integral[j]) / runs.ki[j] + got.error[j] * dt / 2
        offset = abs(runs.sp[j] - runs.final[j]) * charged
        early = runs.sp[j] * (dt - sample_time) / 2  # a step is not slowed by the coarse hold
        iae = got.iae[j] + early + abs(tail) + offset
        if j >= k:
            out[0, j - k] = got.late[j] / (_LOAD_BAND * got.largest[j] + 1e-300) if loads else 0.0
            out[2, j - k] = iae
            continue
        final = np.maximum(abs(runs.final[j]), 1e-12)
        fading = abs(tail) / (abs(got.error[j]) + 1e-9 * got.largest[j] + 1e-300)
        outside = np.maximum(abs(got.error[j]) / (kernel.BAND * final), 1.0)
        out[0, j] = np.log(np.maximum(np.maximum(got.late[j] / (kernel.BAND * final), out[0, j]), 1.0))
        out[1, j], out[3, j] = size * iae, size * got.effort[j]
        out[4, j] = 100 * np.maximum(got.peak[j] / final - 1, 0.0)
        out[5, j] = size * (got.itae[j] + early * got.iae[j] + abs(tail) * (end + fading) + offset * charged / 2)
        out[6, j] = got.rise_time[j] if got.peak[j] >= 0.9 * final else end + 2.2 * fading
        out[7, j] = got.settling_time[j] + early + fading * np.log(outside)
        out[8, j] = size * (iae + got.excess[j] + np.maximum(-tail, 0.0))
    return out
