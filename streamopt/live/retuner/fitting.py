"""One plant fitted to several stretches, each with its own offset, initial state and unmeasured load steps.

The plant is rate · lag · exp(-delay s) / (lag · second · s² + lag s + 1). That spans first and second orders and,
with a long lag, integrators, so the uncertainty of the structure shows in that of the parameters.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product

import numpy as np
from numba import njit
from scipy.linalg import qr
from scipy.optimize import leastsq

from streamopt.live.retuner.stretches import Stretch
from streamopt.tuning.identify import evidence, faults
from streamopt.tuning.identify.regression import Record, independent_samples, project, regressors
from streamopt.tuning.model import Model

POINTS = 250  # a longer stretch is averaged down to about this many
MOST_LOADS = 2
_LOAD_PRICE = 16.0  # in log-likelihood, doubled: what a load step must explain


@dataclass(frozen=True, eq=False)
class Trace:
    """A stretch made ready to fit. `loads` are the times at which steps show in pv.

    Its errors are whitened as (e[k] - `colour` e[k-1]) / `noise`. `period` and `action`, the controller's sign, are
    0 unless it shows nothing but an oscillation.
    """

    record: Record
    noise: float
    colour: float = 0.0
    loads: tuple[float, ...] = ()
    period: float = 0.0
    action: int = 0

    @cached_property
    def dt(self) -> float:
        return self.span / (len(self.record.pv) - 1)

    @property
    def span(self) -> float:
        return float(self.record.pv_t[-1] - self.record.pv_t[0])


def prepare(stretch: Stretch, sample_time: float) -> Trace | None:
    """None if the stretch has too few readings, or shows the work of loads more than that of a test."""
    t, sp, pv, op = stretch.rows.T
    held, used = np.isfinite(op), np.isfinite(pv) & (np.arange(len(t)) >= stretch.first)
    if used.sum() < evidence.MIN_SAMPLES or held.mean() < 0.7:
        return None
    used[used] = ~faults.spikes(pv[used])
    if used.sum() < evidence.MIN_SAMPLES or not np.ptp(op[held]) or not np.ptp(pv[used]):
        return None
    period, action = 0.0, 0
    if stretch.cause != "manual":
        both = used & held & np.isfinite(sp)
        if both.sum() < evidence.MIN_SAMPLES:
            return None
        error = (sp - pv)[both] - (sp - pv)[both].mean()
        sides = np.sign(error[abs(error) > 0.5 * error.std()])
        turns = np.count_nonzero(np.diff(sides))
        since = sp[max(0, stretch.first - 1) :]
        if np.nanmax(since) - np.nanmin(since) < 0.2 * np.ptp(error):
            if stretch.cause != "oscillation":
                return None
            period, action = 2 * np.ptp(t[both]) / max(turns, 3), 1 if error @ op[both] > 0 else -1
    # Between two readings a faster controller has already moved op, on average this much earlier.
    early = 0.0 if stretch.cause == "manual" else max(0.0, float(np.median(np.diff(t))) - sample_time) / 2
    block = max(1, round(used.sum() / POINTS))
    op_t, zero = t[held] - early, t[used][0]
    pv_t, readings = (x[used][: used.sum() // block * block].reshape(-1, block).mean(axis=1) for x in (t, pv))
    record = Record(op_t - zero, op[held] - op[held][0], pv_t - zero, readings - readings.mean())
    noise = max(float(np.abs(np.diff(readings, 2)).mean()) / 2, 1e-3 * float(readings.std()), 1e-12)
    return Trace(record, noise, period=period, action=action)


@dataclass(frozen=True, eq=False)
class Guess:
    """`x` holds the logarithms of |rate|, lag, second and delay."""

    sign: int
    x: np.ndarray
    traces: tuple[Trace, ...]
    covariance: np.ndarray | None = None

    @property
    def model(self) -> Model:
        rate, lag, second, delay = np.exp(self.x).tolist()
        return Model((self.sign * rate * lag,), (lag * second, lag, 1.0), delay)

    @property
    def band(self) -> np.ndarray:
        """Where a well-tuned loop crosses over, and where its Ms peaks, in rad/s."""
        _, lag, second, delay = np.exp(self.x)
        return np.array([0.4, 1.1]) / (delay + min(lag, second) / 2 + min(trace.dt for trace in self.traces) / 2)

    def errors(self, omega: np.ndarray) -> np.ndarray:
        """Standard errors of the response: that of log gain as the real part, and of phase as the imaginary."""
        assert self.covariance is not None
        (_, lag, second, delay), s = np.exp(self.x), 1j * omega
        den = lag * second * s * s + lag * s + 1
        slopes = np.array([np.ones_like(s), 1 / den, -lag * second * s * s / den, -delay * s])  # of log response, by x
        gain, phase = (np.sqrt(abs((part * (self.covariance @ part)).sum(0))) for part in (slopes.real, slopes.imag))
        return np.asarray(gain + 1j * phase)

    def residual(self, trace: Trace) -> np.ndarray:
        """The whitened simulation error."""
        return _residual(self.sign, self.x, trace, trace.loads)


def response(model: Model, omega: np.ndarray) -> np.ndarray:
    s = 1j * omega
    return np.asarray(np.polyval(model.num, s) / np.polyval(model.den, s) * np.exp(-model.delay * s))


def fit_one(trace: Trace, lag: float | None) -> Guess:
    """The plant that a stretch shows alone. An oscillation cannot show the lag, and leans on the `lag` known so far."""
    plain, loaded = zip(*(_starts(x, trace) for x in _grid(trace)), strict=True)
    best = min((_descend(guess, lag) for _, guess in sorted(plain, key=lambda pair: pair[0])[:2]), key=_cost)
    rivals = [guess for _, guess in sorted(loaded, key=lambda pair: pair[0])[:2]]
    for _ in range(0 if trace.period else MOST_LOADS):
        rivals.append(_starts(best.x, best.traces[0])[1][1])
        rival = min((_descend(guess, lag) for guess in rivals), key=_cost)
        if independent_samples(rival.residual(rival.traces[0])) * math.log(_cost(best) / _cost(rival)) < _LOAD_PRICE:
            break
        best, rivals = rival, []
    best = min(best, _descend(_sharpened(best), lag), key=_cost)
    return _descend(replace(best, traces=(_whitened(best),)), lag)


def fit_together(guesses: Sequence[Guess], lag: float | None) -> Guess:
    """One plant for the stretches of guesses that agree."""
    traces = tuple(trace for guess in guesses for trace in guess.traces)
    return _descend(min((replace(guess, traces=traces) for guess in guesses), key=_cost), lag)


def explained(guess: Guess, trace: Trace) -> float:
    """100 (1 - |pv - predicted| / |pv - mean(pv)|) in a free run."""
    return float(100 * (1 - guess.residual(replace(trace, colour=0.0, noise=1.0)).std() / trace.record.pv.std()))


def _rows(x: np.ndarray, trace: Trace, loads: Sequence[float]) -> np.ndarray:
    """The offset, two free responses, a response to each load, and last the response to op at a rate of 1."""
    return _responses(x, np.array(loads, dtype=float), *trace.record)


def _residual(sign: int, x: np.ndarray, trace: Trace, loads: Sequence[float]) -> np.ndarray:
    return _unexplained(_rows(x, trace, loads), trace.record.pv, sign * math.exp(x[0]), trace.colour) / trace.noise


@njit(cache=True, nogil=True)
def _responses(
    x: np.ndarray, loads: np.ndarray, op_t: np.ndarray, op: np.ndarray, pv_t: np.ndarray, pv: np.ndarray
) -> np.ndarray:
    lag, second, delay = math.exp(x[1]), math.exp(x[2]), math.exp(x[3])
    spread = cmath.sqrt(1 - 4 * second / lag + 0j)
    spread = spread if spread != 0 else 1e-6 + 0j  # partial fractions need distinct poles
    poles = (spread - 1) / (2 * second), -(spread + 1) / (2 * second)
    driven = regressors(Record(op_t, op, pv_t, pv), poles, 2, delay, False)
    rows = np.empty((4 + len(loads), len(pv)))
    for k in range(len(pv)):
        rows[0, k], rows[1, k], rows[2, k], rows[-1, k] = 1.0, driven[1, k], driven[2, k], driven[3, k] / second
    for i in range(len(loads)):
        step = regressors(Record(np.zeros(1), np.ones(1), pv_t, pv), poles, 2, loads[i], True)
        for k in range(len(pv)):
            rows[3 + i, k] = step[-1, k]
    return rows


@njit(cache=True, nogil=True)
def _unexplained(rows: np.ndarray, pv: np.ndarray, rate: float, colour: float) -> np.ndarray:
    """What is left of pv, whitened, after the last row at this rate and the best mix of the others."""
    skip = int(colour != 0)
    white = np.empty((len(rows), len(pv) - skip))
    for k in range(len(pv)):
        rows[-1, k] = pv[k] - rate * rows[-1, k]
    for i in range(len(rows)):
        for k in range(len(pv) - skip):
            white[i, k] = rows[i, k + skip] - colour * rows[i, k]
    return project(white[:-1], white[-1])[0]


def _cost(guess: Guess) -> float:
    return sum(float(np.square(guess.residual(trace)).sum()) for trace in guess.traces) + 1e-12


def _grid(trace: Trace) -> list[np.ndarray]:
    delays = np.geomspace(0.5 * trace.dt, 0.45 * (trace.period or trace.span), 10)
    return [np.log([1.0, ratio * delay, 0.25 * delay, delay]) for delay, ratio in product(delays, (0.6, 2.5, 10, 60))]


def _starts(x: np.ndarray, trace: Trace) -> list[tuple[float, Guess]]:
    """With these lags and delay: the cost and guess at the best rate, and the same with the best further load step."""
    t, pv = trace.record.pv_t, trace.record.pv
    rows, times = _rows(x, trace, (*trace.loads, 0.0)), np.linspace(0, t[-2], 40)
    step, rows = rows[-2], rows[[*range(len(rows) - 2), -1]]
    basis = qr(rows.T, mode="economic", check_finite=False)[0]
    steps = np.interp(t - times[:, None], t, step, left=0.0)
    steps -= steps @ basis @ basis.T
    at = times[np.argmax((steps @ pv) ** 2 / (np.square(steps).sum(axis=1) + 1e-12 * (step @ step) + 1e-300))]
    found = []
    for loads in (trace.loads, (*trace.loads, float(at))):
        residual, rate, _ = project(_rows(x, trace, loads), pv)
        scaled = np.array([math.log(abs(rate) + 1e-20), *x[1:]])
        guess = Guess(1 if rate > 0 else -1, scaled, (replace(trace, loads=loads),))
        found.append((math.inf if rate * trace.action < 0 else float(residual @ residual), guess))
    return found


def _sharpened(guess: Guess) -> Guess:
    """The guess with most of its lesser lag turned into delay: a descent may stall on the unsafe side of that trade."""
    rate, lag, second, delay = np.exp(guess.x)
    moved = 0.6 * min(second, lag)
    return replace(guess, x=np.log([rate * lag / (lag - moved), lag - moved, 0.3 * second, delay + moved]))


def _whitened(guess: Guess) -> Trace:
    """The trace with the colour and size of its errors. What colour one term cannot remove counts as more noise."""
    (trace,) = guess.traces
    raw = guess.residual(trace) * trace.noise
    colour = float(np.clip(raw[1:] @ raw[:-1] / (raw @ raw + 1e-300), 0.0, 0.95))
    white = raw[1:] - colour * raw[:-1]
    noise = float(white.std()) * math.sqrt(len(white) / independent_samples(white))
    return replace(trace, colour=colour, noise=max(noise, 1e-3 * float(trace.record.pv.std()), 1e-12))


def _descend(start: Guess, lag: float | None) -> Guess:
    """Levenberg-Marquardt over the plant and the loads' times, with weak priors for what the data leave open."""
    traces = start.traces
    dt, span = min(trace.dt for trace in traces), max(trace.span for trace in traces)
    low = np.r_[-60.0, np.log([0.2 * dt, 0.02 * dt, 0.3 * dt])]
    high = np.r_[60.0, np.log([30 * span, span, span])]
    blind = all(trace.period for trace in traces)
    ends = np.cumsum([0, *(len(trace.loads) for trace in traces)]).tolist()
    origin = np.r_[start.x, [at / span for trace in traces for at in trace.loads]] - 1  # MINPACK steps in proportion

    def unpack(z: np.ndarray) -> tuple[np.ndarray, list[list[float]]]:
        values = np.nan_to_num(z) + origin if math.isnan(z[0]) else z + origin
        times = (values[4:] * span).tolist()
        return np.minimum(np.maximum(values[:4], low), high), [times[a:b] for a, b in pairwise(ends)]

    def errors(z: np.ndarray) -> np.ndarray:
        x, loads = unpack(z)
        usual_lag = math.log(lag) if lag and blind else x[3] + 1.6
        priors = [(x[1] - usual_lag) / (0.3 if blind else 3.0), (x[2] - x[3] + 1.2) / (0.5 if blind else 1.2)]
        parts = [_residual(start.sign, x, trace, at) for trace, at in zip(traces, loads, strict=True)]
        return np.concatenate([*parts, priors, z[:4] + origin[:4] - x, 0.01 * (z - 1)])

    options = {"ftol": 1e-4, "xtol": 1e-5, "epsfcn": 1e-10, "factor": 0.5, "maxfev": 20 * (len(origin) + 1)}
    z, _, details, *_ = leastsq(errors, np.ones(len(origin)), full_output=True, **options)
    root = np.triu(details["fjac"].T[: len(z)])[:, np.argsort(details["ipvt"])]  # the Jacobian, but for a rotation
    covariance = np.linalg.pinv(np.nan_to_num(root.T @ root) + 1e-4 * np.eye(len(z)), rcond=0, hermitian=True)
    x, loads = unpack(z)
    traces = tuple(replace(trace, loads=tuple(at)) for trace, at in zip(traces, loads, strict=True))
    return Guess(start.sign, x, traces, covariance[:4, :4].copy())  # a view would round unlike its pickled copy
