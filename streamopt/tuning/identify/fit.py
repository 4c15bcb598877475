"""A plant model and its uncertainty from a logged test."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from streamopt.errors import InputError, RefusalError
from streamopt.tuning.identify import evidence, faults
from streamopt.tuning.identify.candidate import Candidate, Conditions, descend
from streamopt.tuning.identify.drift import NO_DRIFT
from streamopt.tuning.identify.record import make_record
from streamopt.tuning.identify.response import AT_REST, MOVING
from streamopt.tuning.identify.search import search, search_warm_up
from streamopt.tuning.identify.uncertainty import Knowledge, difference, scaled
from streamopt.tuning.model import Model


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """A model, how well it explains the data, and the `variants` of it that they cannot rule out.

    `fit` is 100 (1 - |pv - predicted| / |pv - mean(pv)|) over the readings used, which leaves out sensor faults.
    `predicted` is the free-run simulation at every given time, without the drift. `noise` is the sensor's standard
    deviation from sample to sample, in pv units. `balance` is an op, and a pv that it holds steady. `crossover` is
    about where a well-tuned loop's is, in rad/s.
    """

    model: Model
    fit: float
    structure: str
    predicted: np.ndarray = field(repr=False)
    noise: float = 0.0
    warnings: tuple[str, ...] = ()
    variants: tuple[Model, ...] = ()
    balance: tuple[float, float] = (0.0, 0.0)
    crossover: float = 0.0


def identify(t: ArrayLike, op: ArrayLike, pv: ArrayLike, sp: ArrayLike | None = None) -> Fit:
    """Fit the simplest model with delay that the data support, allowing for drift and load steps.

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
    used[known] &= ~faults.false_ends(op[known], pv[known])
    evidence.check_signals(op[used], pv[used])
    both = used & np.isfinite(sp)
    logged = sp[both] if both.sum() >= evidence.MIN_SAMPLES else None
    stepped = logged is not None and np.ptp(logged) > pv[used].std()
    warm_up = logged is not None and not stepped and evidence.warms_up(pv[both], logged)
    steered = stepped or warm_up
    tested = steered or evidence.deliberate(op[known], pv[known], logged)
    sign = evidence.controller_sign(op[both], (sp - pv)[both]) if steered else 0
    if tested and not steered and evidence.responds_in_same_row(op[known], pv[known]):
        op = np.r_[op[1:], op[-1]]
        used &= np.isfinite(op)

    stuck = np.zeros(len(t), bool)
    stuck[used] = faults.frozen(pv[used])
    try:
        evidence.check_signals(op[used & ~stuck], pv[used & ~stuck])
        trial, more = _without_stuck(_Trial(t, op, pv, used & ~stuck, sign, warm_up))
        stuck |= more
        trial = _without_bursts(trial)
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
    """What the readings `used` say of the plant. `shown` is the candidate that stands for it."""

    def __init__(
        self, t: np.ndarray, op: np.ndarray, pv: np.ndarray, used: np.ndarray, sign: int, warm_up: bool
    ) -> None:
        self.t, self.op, self.pv, self.used = t, op, pv, used
        held = np.isfinite(op)
        if np.count_nonzero(np.diff(t[held])) < evidence.MIN_SAMPLES - 1 or np.ptp(t[used]) == 0:
            raise evidence.refusal("time hardly advances", "Log the time of each sample more finely.")
        self.warm_up, self.sign = warm_up, sign
        record = replace(make_record(t[held], op[held], t[used], pv[used]), sign=sign)
        if not (found := search_warm_up(record) if warm_up else search(record)):
            raise evidence.refusal("op explains too little of pv")
        self.known = Knowledge(found)
        self.record = self.known.best.conditions[0].record
        self.shown = best = self.known.best
        self.predicted, self.balance = self._simulate(best)
        if plain := _without_drift(self.known):
            predicted, balance = self._simulate(plain)
            if self._fit_of(predicted) > self.fit + 2:
                self.shown, self.predicted, self.balance = plain, predicted, balance

    def without(self, readings: np.ndarray) -> "_Trial":
        used = self.used & ~readings
        evidence.check_signals(self.op[used], self.pv[used])
        return _Trial(self.t, self.op, self.pv, used, self.sign, self.warm_up)

    @property
    def fit(self) -> float:
        return self._fit_of(self.predicted)

    def _fit_of(self, predicted: np.ndarray) -> float:
        return float(100 * (1 - (self.pv - predicted)[self.used].std() / self.pv[self.used].std()))

    def _simulate(self, best: Candidate) -> tuple[np.ndarray, tuple[float, float]]:
        """The free run at every time, left out or not, and the op and pv that balance at its end."""
        record, conditions, held = self.record, best.conditions[0], np.isfinite(self.op)
        first = self.t[held][0]
        if record.origin > first:  # only a part of a long log was fitted
            conditions = conditions._replace(start=MOVING, loads=())
        elif conditions.drift != NO_DRIFT:  # the slowest part of a drift is a plant that has not come to rest
            conditions = conditions._replace(start=MOVING)
        op = np.array([self.t[held] - first, self.op[held] - record.op_level])
        rows = best.rows(conditions, np.maximum(self.t - first, 0), op)
        forced, rows[0] = best.gain * rows[0], 1.0
        sizes = np.abs(rows).max(axis=1) + 1e-300
        rows /= sizes[:, None]
        shares = np.linalg.lstsq(rows[:, self.used].T, (self.pv - forced)[self.used], rcond=1e-10)[0]
        amounts, steps = shares / sizes, len(conditions.loads) + (conditions.start != AT_REST)
        surplus = amounts[1 : 1 + steps].sum() / best.gain
        if best.structure.integrates and conditions.start == MOVING:
            surplus += amounts[1 + steps] / best.model.low_frequency_gain
        return forced + shares @ rows, (float(record.op_level - surplus), float(amounts[0]))


def _without_drift(known: Knowledge) -> Candidate | None:
    """The best fit again with all frequencies weighed alike, where rough errors have hidden the plant's slow part.

    Errors that are as quick as the plant, and no smooth drift, mark a real plant's many small flaws and not a load.
    The fit under drift is still the one to trust at crossover, so it stays among the variants.
    """
    best, (record, (order, cutoff), _, loads) = known.best, known.best.conditions[0]
    if (order != 1 and known.colour < 2) or cutoff * best.time_scale < record.span:
        return None
    plain = descend(
        replace(best, conditions=(Conditions(record, NO_DRIFT, AT_REST if record.rested else MOVING, loads),))
    )
    near = plain.misfit < np.inf and abs(difference(plain.model, best.model, known.band[:1])[0]) < 0.6
    return plain if near else None


def _without_stuck(trial: _Trial) -> tuple[_Trial, np.ndarray]:
    """A flat stretch may be a settled plant. It is a stuck sensor if the other readings say that pv moved."""
    at, pv = np.flatnonzero(trial.used), trial.pv[trial.used]
    stretches = faults.flat_stretches(trial.op[at], pv)
    flat, stuck = np.zeros((2, len(trial.t)), bool)
    for stretch in stretches:
        flat[at[stretch]] = True
    if not stretches:
        return trial, stuck
    alive = at[at <= at[~flat[at]][-1]]
    if np.ptp(trial.op[alive]) == 0:
        raise _stuck_refusal(trial.t[flat] - trial.t[0])
    if not any(faults.is_stuck(pv, trial.predicted[at], stretch, 0.0) for stretch in stretches) and trial.fit > 80:
        return trial, stuck
    try:
        rest = trial.without(flat)
    except RefusalError:
        return trial, stuck
    scatter = (trial.pv - rest.predicted)[rest.used].std()
    if (trial.pv - trial.predicted)[rest.used].std() < 1.2 * scatter:
        return trial, stuck
    for stretch in stretches:
        stuck[at[stretch]] = faults.is_stuck(pv, rest.predicted[at], stretch, scatter)
    return (trial.without(stuck) if stuck.any() else trial), stuck


def _stuck_words(times: np.ndarray) -> str:
    return f"pv is stuck for {len(times)} readings between {times[0]:.6g} s and {times[-1]:.6g} s"


def _stuck_refusal(times: np.ndarray) -> RefusalError:
    return evidence.refusal(
        f"{_stuck_words(times)}, and the rest is too little", f"Check the sensor. {evidence.STEP_TEST}"
    )


def _without_bursts(trial: _Trial) -> _Trial:
    found = np.zeros(len(trial.t), bool)
    found[trial.used] = faults.bursts(trial.op[trial.used], trial.pv[trial.used], trial.predicted[trial.used])
    return trial.without(found) if 0 < found.mean() <= 0.05 else trial


def _judged(trial: _Trial, *, tested: bool, steered: bool) -> Fit:
    known, best, record = trial.known, trial.known.best, trial.record
    if best.delay < 2 * record.dt or best.conditions[0].loads or trial.fit < 75:
        evidence.check_timing(best)
    warnings = [*evidence.check_fit(trial.fit, known, tested=tested), *evidence.check_time_scale(known)]
    evidence.check_certainty(known)
    if not tested:
        warnings += evidence.check_untested(best)
    strongest, words = max(evidence.check_linearity(best), key=lambda pair: pair[0], default=(1.0, None))
    warnings += [words] if words else []
    if not steered:
        warnings += evidence.check_staircase(trial.op[np.isfinite(trial.op)])
    if (gap := np.diff(trial.t[np.isfinite(trial.op)]).max()) > max(10 * record.dt, best.time_scale):
        warnings.append(f"The log has a gap of {gap:.3g} s, over which op is taken to have stood still.")
    for at in sorted(best.conditions[0].load_times + record.origin - trial.t[0]):
        warnings.append(f"Something other than op seems to move pv at {at:.4g} s; it was fitted as a load step.")
    estimate = known.estimate(trial.fit, others=[scaled(best.model, strongest)])
    return Fit(
        model=trial.shown.model,
        fit=trial.fit,
        structure=best.structure.name,
        predicted=trial.predicted,
        noise=float(np.diff((trial.pv - trial.predicted)[trial.used]).std() / np.sqrt(2)),
        warnings=tuple(warnings),
        variants=estimate.variants + (best.model,) * (trial.shown is not best),
        balance=trial.balance,
        crossover=float(known.band[0]),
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
