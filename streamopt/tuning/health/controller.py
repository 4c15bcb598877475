"""Whether op follows the declared PID, and if not, the controller that it does follow.

Changes of op over a few samples are regressed on those that each term asks for. Only changes well above the noise
count, so that rounded telemetry, or telemetry slower than the PID, proves nothing either way.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamopt.tuning.controller import Controller, Gains
from streamopt.tuning.health.findings import Finding, short
from streamopt.tuning.identify import faults

SPAN = 4  # samples over which a change is taken
FEWEST = 12  # changes that stand out of the noise
CLOSE, CERTAIN, FAR = 0.04, 0.2, 0.6  # what is left of op's changes: by a match, by a sure fit, by a clear mismatch
OTHER_SCALE, OTHER_LAG = 1.2, 1.4  # a factor, and a number of samples, from which on a difference is reported
SIGNIFICANT = 15.0  # as chi-square: what scales of their own must gain to refute a common one
_MISTAKES = {
    60.0: "minutes taken for seconds",
    100.0: "an output of 0 to 1 taken for percent",
    2.55: "an output of 0 to 255 taken for percent",
    255.0: "an output of 0 to 255 taken for 0 to 1",
    1.8: "°F taken for °C",
    1000.0: "milliseconds taken for seconds",
}
_AVERAGED = (2, 3, 4, 5, 6, 8, 10, 12, 14, 17, 20, 25, 32)
_LAGS = (0.7, 1.5, 2.5, 4, 6, 9, 14)


@dataclass(frozen=True)
class MeasuredController:
    """The factors by which kp, ki and kd really act, and the seconds by which op follows them.

    A factor is NaN where the data do not show it. `is_certain` is false if no such controller explains op.
    """

    scale: tuple[float, float, float] = (1.0, 1.0, 1.0)
    lag: float = 0.0
    is_certain: bool = True
    finding: Finding | None = None


class _Fit(NamedTuple):
    left: float  # the root mean square of what it leaves of op's changes
    scale: np.ndarray
    error: float  # the largest relative standard error of a scale that matters
    lag: float  # in samples


def measure_controller(
    t: np.ndarray,
    op: np.ndarray,
    pv: np.ndarray,
    sp: np.ndarray,
    gains: Gains,
    controller: Controller,
    known: MeasuredController | None = None,
) -> MeasuredController | None:
    """From unbroken samples in automatic under these `gains`. None if they say nothing of the controller.

    Nor do they if a `known` mistake in scale explains them as well as one scale for all terms does.
    """
    finite = np.isfinite(op + pv + sp)
    if finite.sum() < 4 * FEWEST or not (gains.kp or gains.ki):
        return None
    t, op, pv, sp = (x[finite] for x in (t, op, pv, sp))
    dt = float(np.median(np.diff(t)))
    terms, changes = _terms(t, pv, sp, gains, controller), _over_span(np.diff(op, prepend=op[0]))
    jitter = abs(gains.kp) + abs(gains.kd) / (gains.tf + controller.sample_time)
    noise = 1.5 * jitter * max(faults.noise(pv), faults.resolution(pv) / 2)
    asked = _over_span(terms.sum(axis=0))
    rounding = 0.6 * faults.resolution(op)
    free = _is_free(t, op, sp - pv, dt, controller)
    least = max(5 * noise, 0.02 * abs(asked[free]).max(initial=0.0))
    loud = _recent((abs(asked) > least) | (abs(changes) > 5 * max(noise, rounding)), SPAN) & free
    span = np.ptp(controller.output) if controller.output else abs(op).max()
    if loud.sum() < FEWEST or max(abs(asked[loud]).max(), abs(changes[loud]).max()) < 0.003 * span:
        return _unexplained("stands still or jumps, unlike") if _ignores(op, terms, controller) else None
    size = _rms(changes[loud])
    declared_lag = controller.averaging_lag
    usual = _smoothed(terms, np.ones(max(1, round(2 * declared_lag / dt) + 1)))

    def explains(fit: _Fit, share: float) -> bool:
        return fit.left <= max(
            share * size, rounding, noise * min(abs(fit.scale[0]), 10) * (dt > 1.5 * controller.sample_time)
        )

    def is_news(fit: _Fit) -> bool:
        if known is None or known.scale[0] == known.scale[1] or fit.scale[0] != fit.scale[1]:
            return True
        return fit.left < 0.8 * _rms((changes - np.nan_to_num(known.scale, nan=known.scale[0]) @ usual)[loud])

    declared = _Fit(_rms((changes - usual.sum(axis=0))[loud]), np.ones(3), 0.0, declared_lag / dt)
    if explains(declared, CLOSE) or declared.left < 0.5 * noise:
        return MeasuredController(lag=declared_lag) if is_news(declared) else None
    fits = list(_fits(terms, changes, loud, rounding))
    alike, apart = (min(fits[k::2], key=lambda fit: fit.left) for k in (0, 1))
    best = alike if explains(alike, CLOSE) or alike.left < 1.5 * apart.left or apart.error > 0.1 else apart
    # Under rounding, the term that moves most can pass its scale off as that of all.
    gained = loud.sum() / SPAN * (alike.left**2 - apart.left**2)
    is_refuted = best is alike and alike.left > CERTAIN * size and gained > SIGNIFICANT * apart.left**2
    if explains(best, CERTAIN) and best.error < 0.1 and not (best.scale <= 0).any() and not is_refuted:
        return _measured(best, dt, controller) if is_news(best) else None
    if declared.left > max(FAR * size, 2 * rounding, 2 * noise):
        is_reversed = alike.scale[0] < 0 and explains(alike, FAR)
        return _unexplained("moves the other way than" if is_reversed else "does not follow")
    return None


def _unexplained(how: str) -> MeasuredController:
    text = (
        f"op {how} the declared PID, and no scale or lag explains it. No gains will be sent. Check the form, the sign, "
        "and that op is the PID's own output in automatic, without feed-forward or a ramp on the set point."
    )
    return MeasuredController(is_certain=False, finding=Finding("controller_mismatch", text, {}, 0.9))


def _ignores(op: np.ndarray, terms: np.ndarray, controller: Controller) -> bool:
    """Whether op moves only in a few jumps, and between them stands inside its limits while much is asked of it."""
    starts = np.flatnonzero(np.diff(op, prepend=np.nan))
    if not controller.output or controller.deadband or not 2 <= len(starts) < len(op) / 20:
        return False
    low, high = controller.output
    asked = (np.add.reduceat(terms.sum(axis=0), starts) - terms.sum(axis=0)[starts])[
        (low < op[starts]) & (op[starts] < high)
    ]
    return bool((abs(asked) > max(0.1 * (high - low), 1.5 * faults.resolution(op))).any())


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _over_span(steps: np.ndarray) -> np.ndarray:
    return np.convolve(steps, np.ones(SPAN))[: len(steps)]


def _recent(flags: np.ndarray, samples: int) -> np.ndarray:
    return np.asarray(np.convolve(flags, np.ones(samples + 1))[: len(flags)] > 0)


def _terms(t: np.ndarray, pv: np.ndarray, sp: np.ndarray, gains: Gains, controller: Controller) -> np.ndarray:
    """Rows of the change at each sample that P, I and D ask for."""
    dt, error = np.diff(t, prepend=t[0]), sp - pv
    step, watched = float(np.median(dt)), error if controller.derivative_on == "error" else -pv
    decay = gains.tf / (gains.tf + step)
    fading = decay ** np.arange(min(len(t), 1 + math.ceil(5 / (1 - decay))))
    derivative = np.convolve(np.diff(watched, prepend=watched[0]), fading)[: len(t)] * gains.kd / (gains.tf + step)
    proportional, derivative = (
        np.diff(x, prepend=x[0]) for x in (gains.kp * (controller.weight * sp - pv), derivative)
    )
    return np.array([proportional, gains.ki * dt * (error + np.r_[error[0], error[:-1]]) / 2, derivative])


def _is_free(t: np.ndarray, op: np.ndarray, error: np.ndarray, dt: float, controller: Controller) -> np.ndarray:
    """Where op is the PID's own: not at or just off a limit, in a deadband, after a break, or left standing."""
    low, high = controller.output or (-math.inf, math.inf)
    runs = np.flatnonzero(np.diff(op, prepend=np.nan, append=np.nan))
    lengths = np.repeat(np.diff(runs), np.diff(runs))
    standing = (lengths > 3 * SPAN) | ((lengths > 1) & ((op == op.max()) | (op == op.min())))
    bound = (op <= low + 0.002 * (high - low)) | (op >= high - 0.002 * (high - low)) if controller.output else standing
    slewing = abs(np.diff(op, prepend=op[0])) > 0.9 * (controller.rate_limit or math.inf) * dt
    broken = bound | standing | slewing | (abs(error) < controller.deadband) | (np.diff(t, prepend=t[0]) > 2.5 * dt)
    broken[: 6 * SPAN] = True  # new gains may be eased in
    return ~_recent(broken, SPAN + controller.output_averaging)


def _smoothed(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    kernel = np.convolve(weights / weights.sum(), np.ones(SPAN))
    return np.array([np.convolve(term, kernel)[: terms.shape[1]] for term in terms])


def _fits(terms: np.ndarray, changes: np.ndarray, loud: np.ndarray, rounding: float) -> Iterator[_Fit]:
    """For each way in which op might trail the terms: a fit with one scale, then one with a scale for each term."""
    lagging = ((lag / (1 + lag)) ** np.arange(int(6 * lag) + 2) for lag in _LAGS)
    for weights in (np.ones(1), np.eye(2)[1], np.eye(3)[2], *map(np.ones, _AVERAGED), *lagging):
        lag, parts = float(weights @ np.arange(len(weights)) / weights.sum()), _smoothed(terms, weights)[:, loud]
        target, sizes = changes[loud], np.sqrt(np.square(parts).sum(axis=1))
        shown = sizes > 0
        for rows in (parts.sum(axis=0)[None], parts[shown]):
            inverse = np.linalg.pinv(rows @ rows.T)
            found = inverse @ rows @ target
            left = _rms(target - found @ rows)
            errors = np.sqrt(SPAN * inverse.diagonal()) * max(left, rounding) / (abs(found) + 1e-300)
            scale = np.full(3, found[0] if len(rows) == 1 else math.nan)
            if len(rows) > 1:
                scale[shown] = np.where(errors < 0.1, found, math.nan)
            yield _Fit(left, scale, float(errors[:2].max()), lag)


def _measured(fit: _Fit, dt: float, controller: Controller) -> MeasuredController:
    """Small differences are allowed for without a word, since they may lie in how the telemetry is gathered."""
    scale, lag = fit.scale, fit.lag * dt
    if dt > 1.5 * controller.sample_time and scale[2] != scale[0]:
        scale[2] = math.nan  # the derivative acts between the samples
    off, parts = abs(np.log(scale)) > math.log(OTHER_SCALE), []
    p, i, d = map(short, scale.tolist())
    if off.any() and scale[0] == scale[1]:
        parts.append(f"its gains act {p:g} times as strongly as declared{_mistake(p)}")
    elif off.any():
        said = ", ".join(f"{name} {x:g}" for name, x in (("kp", p), ("ki", i), ("kd", d)) if math.isfinite(x))
        tick = controller.sample_time * p / i
        why = _mistake(i / p) or f", likely because it runs every {tick:.3g} s and counts on {controller.sample_time:g}"
        parts.append(f"its terms act with the factors {said}{why * (abs(math.log(i / p)) > math.log(OTHER_SCALE))}")
    if abs(lag - controller.averaging_lag) > OTHER_LAG * dt:
        samples = 2 * lag / controller.sample_time + 1
        parts.append(f"op trails it by {lag:.3g} s, likely a filter, or an average of about {samples:.0f} outputs")
    if not off.any():
        p, i, d = 1.0, 1.0, 1.0
    if not parts:
        return MeasuredController(lag=lag)
    text = f"The controller is not as declared: {'; '.join(parts)}. Gains now allow for it; correct the loop file."
    details = {"scale": [x if math.isfinite(x) else None for x in (p, i, d)], "lag": short(lag)}
    return MeasuredController((p, i, d), lag, finding=Finding("controller_mismatch", text, details, 0.9))


def _mistake(factor: float) -> str:
    size = abs(math.log(factor))
    return next(
        (f", likely {why} or the reverse" for x, why in _MISTAKES.items() if abs(size - math.log(x)) < 0.07), ""
    )
