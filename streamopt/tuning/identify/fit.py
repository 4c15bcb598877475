"""A plant model from logged op and pv, by simulation error."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from streamopt.errors import InputError, RefusalError
from streamopt.tuning.identify import evidence, faults
from streamopt.tuning.identify.regression import Record, project
from streamopt.tuning.identify.structures import Shape, Structure, best_shape
from streamopt.tuning.model import Model

_SEARCH_SAMPLES = 5000


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """A model, and how well it explains the data.

    `fit` is 100 (1 - |pv - predicted| / |pv - mean(pv)|) over the readings used, which leaves out sensor faults.
    `predicted` is the free-run simulation at every given time. `noise` is the sensor's standard deviation from
    sample to sample, in pv units.
    """

    model: Model
    fit: float
    structure: Structure
    predicted: np.ndarray = field(repr=False)
    noise: float = 0.0
    warnings: tuple[str, ...] = ()


def identify(t: ArrayLike, op: ArrayLike, pv: ArrayLike, sp: ArrayLike | None = None) -> Fit:
    """Fit the simplest of a first order, a second order and an integrating model, with delay, that the data support.

    `t` is in seconds, never decreasing, and may be irregular; `op` is held from each time to the next. NaN marks a
    missing value. Give `sp` for a closed loop. The delay is never less than the data can resolve, since a delay
    of zero promises that any gain is safe.

    Raises `RefusalError`, with the cause and the test to run, when the data cannot support a model.
    """
    t, op, pv, sp = _arrays(t, op, pv, sp)
    known = np.isfinite(op) & np.isfinite(pv)
    evidence.check_signals(op[known], pv[known])
    used = known.copy()
    used[known] = ~faults.spikes(pv[known])
    evidence.check_signals(op[used], pv[used])
    logged = sp[np.isfinite(sp)] if np.isfinite(sp).any() else None
    steered = logged is not None and np.ptp(logged) > pv[used].std()
    tested = steered or evidence.deliberate(op[known], pv[known], logged)

    trial, stuck = _without_stuck(_Trial(t, op, pv, used))
    trial = _without_bursts(trial)
    try:
        fit = _judged(trial, tested=tested, steered=steered)
    except RefusalError:
        if not stuck.any():
            raise
        raise _stuck_refusal(t[stuck] - t[0]) from None
    warnings = list(fit.warnings)
    if stuck.any():
        warnings.append(f"{_stuck_words(t[stuck] - t[0])}; they were left out. Check the sensor.")
    if dropped := np.count_nonzero(known & ~trial.used & ~stuck):
        warnings.append(f"Spikes in pv were left out: {dropped} of {len(pv)} readings.")
    return replace(fit, warnings=tuple(warnings))


class _Trial:
    """The best shape for the readings `used`, on a record in samples of `dt` and in standard deviations."""

    def __init__(self, t: np.ndarray, op: np.ndarray, pv: np.ndarray, used: np.ndarray) -> None:
        self.t, self.op, self.pv, self.used = t, op, pv, used
        held = np.isfinite(op)
        steps = np.diff(t[held])
        if np.count_nonzero(steps) < evidence.MIN_SAMPLES - 1:
            raise evidence.refusal("time hardly advances", "Log the time of each sample more finely.")
        self.dt, self.op_scale, self.pv_scale = float(np.median(steps[steps > 0])), op[held].std(), pv[used].std()
        self.clock = np.maximum(t - t[held][0], 0) / self.dt
        moves, readings = (op[held] - op[held][0]) / self.op_scale, (pv[used] - pv[used].mean()) / self.pv_scale
        self.record = record = Record(self.clock[held], moves, self.clock[used], readings)
        self.shape = min(map(best_shape, _views(record)), key=lambda s: s.error(record) * 1.02**s.parameters)

    def without(self, readings: np.ndarray) -> "_Trial":
        used = self.used & ~readings
        evidence.check_signals(self.op[used], self.pv[used])
        return _Trial(self.t, self.op, self.pv, used)

    def predict(self, shape: Shape) -> np.ndarray:
        """The free run at every time, left out or not."""
        rows = shape.rows(self.record._replace(pv_t=self.clock, pv=self.clock))
        rows /= np.abs(rows).max(axis=1, keepdims=True) + 1e-300
        return np.linalg.lstsq(rows[:, self.used].T, self.pv[self.used], rcond=1e-10)[0] @ rows


def _without_stuck(trial: _Trial) -> tuple[_Trial, np.ndarray]:
    """A flat stretch may be a settled plant. It is a stuck sensor if the other readings say that pv moved."""
    at, pv = np.flatnonzero(trial.used), trial.pv[trial.used]
    stretches = faults.flat_stretches(pv)
    flat, stuck = np.zeros((2, len(trial.t)), bool)
    for stretch in stretches:
        flat[at[stretch]] = True
    if not stretches:
        return trial, stuck
    alive = at[at <= at[~flat[at]][-1]]
    if np.ptp(trial.op[alive]) == 0:
        raise _stuck_refusal(trial.t[flat] - trial.t[0])
    if trial.shape.error(trial.record) < 1e-4:
        return trial, stuck
    try:
        rest = trial.without(flat)
    except RefusalError:
        return trial, stuck
    predicted = rest.predict(rest.shape)
    scatter = (trial.pv - predicted)[rest.used].std()
    if (trial.pv - trial.predict(trial.shape))[rest.used].std() < 1.2 * scatter:
        return trial, stuck
    for stretch in stretches:
        stuck[at[stretch]] = faults.is_stuck(pv, predicted[at], stretch, scatter)
    return (trial.without(stuck) if stuck.any() else trial), stuck


def _stuck_words(times: np.ndarray) -> str:
    return f"pv is stuck for {len(times)} readings between {times[0]:.6g} s and {times[-1]:.6g} s"


def _stuck_refusal(times: np.ndarray) -> RefusalError:
    return evidence.refusal(
        f"{_stuck_words(times)}, and the rest is too little", f"Check the sensor. {evidence.STEP_TEST}"
    )


def _without_bursts(trial: _Trial) -> _Trial:
    found = np.zeros(len(trial.t), bool)
    found[trial.used] = faults.bursts(
        trial.op[trial.used], trial.pv[trial.used], trial.predict(trial.shape)[trial.used]
    )
    return trial.without(found) if 0 < found.mean() <= 0.05 else trial


def _judged(trial: _Trial, *, tested: bool, steered: bool) -> Fit:
    record, dt, pv_scale = trial.record, trial.dt, trial.pv_scale
    shape = replace(trial.shape, delay=max(trial.shape.delay, evidence.least_delay(trial.shape, record)))
    residual, gain, _ = project(shape.rows(record), record.pv)
    fit = float(100 * (1 - residual.std()))
    warnings = [
        *evidence.check_fit(fit, record),
        *evidence.check_time_scale(shape, record, dt),
        *evidence.check_gain(shape, record, tested=tested),
    ]
    if not steered:
        warnings += evidence.check_staircase(record.op)
    if (gap := np.diff(record.op_t).max()) > max(10, shape.time_scale):
        warnings.append(f"The log has a gap of {gap * dt:.3g} s, over which op is taken to have stood still.")
    return Fit(
        model=_model(shape, gain * pv_scale / trial.op_scale, dt),
        fit=fit,
        structure=shape.structure,
        predicted=trial.predict(shape),
        noise=float(pv_scale * np.diff(residual).std() / np.sqrt(2)),
        warnings=tuple(warnings),
    )


def _arrays(t: ArrayLike, op: ArrayLike, pv: ArrayLike, sp: ArrayLike | None) -> list[np.ndarray]:
    try:
        arrays = [np.asarray(x, float) for x in (t, op, pv, np.full(np.shape(t), np.nan) if sp is None else sp)]
    except (TypeError, ValueError) as error:
        raise InputError(f"t, op, pv and sp must be sequences of numbers: {error}") from None
    if arrays[0].ndim != 1 or any(x.shape != arrays[0].shape for x in arrays):
        raise InputError(f"t, op, pv and sp must be equally long vectors, got shapes {[x.shape for x in arrays]}")
    if not np.isfinite(arrays[0]).all() or (np.diff(arrays[0]) < 0).any():
        raise InputError("t must be finite and never decrease: sort the samples by time")
    if any((np.abs(x[np.isfinite(x)]) > 1e100).any() for x in arrays):
        raise InputError("t, op, pv and sp must be below 1e100: mark a missing value with NaN")
    return arrays


def _views(record: Record) -> list[Record]:
    """The record if it is short; else block averages for a slow plant, and its liveliest stretch for a fast one."""
    op_t, op, pv_t, pv = record
    if len(pv) <= _SEARCH_SAMPLES:
        return [record]
    block = -(-len(pv) // _SEARCH_SAMPLES)

    def means(values: np.ndarray) -> np.ndarray:
        return values[: len(values) // block * block].reshape(-1, block).mean(axis=1)

    averaged = Record(op_t[::block][: len(op) // block].copy(), means(op), means(pv_t), means(pv))
    starts = range(0, len(op), _SEARCH_SAMPLES // 2)
    start = max(starts, key=lambda k: op[k : k + _SEARCH_SAMPLES].std())
    times, moves = op_t[start : start + _SEARCH_SAMPLES], op[start : start + _SEARCH_SAMPLES]
    inside = (pv_t >= times[len(times) // 10 if start else 0]) & (pv_t <= times[-1])  # earlier op is still acting
    if inside.sum() < evidence.MIN_SAMPLES or np.ptp(pv_t[inside]) == 0:
        return [averaged]
    return [averaged, Record(times - times[0], moves - moves[0], pv_t[inside] - times[0], pv[inside])]


def _model(shape: Shape, gain: float, dt: float) -> Model:
    """gain / Π(s - pole), from samples to seconds, with 1 as the denominator's lowest coefficient."""
    den = np.poly(np.array(shape.poles[: shape.order]) / dt).real
    lowest = den[-2 if shape.integrates else -1]
    return Model((float(gain / dt**shape.order / lowest),), tuple((den / lowest).tolist()), shape.delay * dt)
