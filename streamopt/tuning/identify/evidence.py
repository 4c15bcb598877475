"""What a log must show before a model of it is believed. A check raises `RefusalError` or yields warnings."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from streamopt.errors import RefusalError
from streamopt.tuning.identify.regression import Record, independent_samples, project
from streamopt.tuning.identify.structures import Shape

MIN_SAMPLES = 20
MIN_FIT = 50.0
STEP_TEST = (
    "Run a step test: with the loop in manual and pv steady, step op by 5 to 10 % of its range, wait until pv "
    "settles and step back, logging from before the first step. In automatic, step the set point and log it too."
)
_FEEDBACK = "feedback only: op just reacts to pv and {}, so a fit would describe the controller"


def refusal(cause: str, remedy: str = STEP_TEST) -> RefusalError:
    return RefusalError(f"No model: {cause}. {remedy}")


def check_signals(op: np.ndarray, pv: np.ndarray) -> None:
    if len(pv) < MIN_SAMPLES:
        raise refusal(f"{len(pv)} usable samples are too few, at least {MIN_SAMPLES} are needed")
    if np.ptp(op[:-1]) <= 1e-9 * np.abs(op).max():
        raise refusal(f"no excitation: op never moves from {op[0]:g}")
    if np.ptp(pv) <= 1e-12 * np.abs(pv).max():
        raise refusal(f"pv is stuck at {pv[0]:g} while op moves", f"Check the sensor and the actuator. {STEP_TEST}")


def deliberate(op: np.ndarray, pv: np.ndarray, sp: np.ndarray | None) -> bool:
    """Whether the log shows steps in op, for a set point that is constant or not logged.

    Refuses one in which op only answers pv, since fitting that gives the inverse of the controller, not the plant.
    """
    steps = 0.0 if _chatters(op, pv) else _step_share(op, pv)
    if sp is not None and (steps < 0.5 or _feedback_share(op, pv) > 0.5):
        raise refusal(_FEEDBACK.format("the set point hardly moves"))
    # An open loop also scores when its rows pair op with the pv it led to, so without a set point ask for more.
    if _feedback_share(op, pv) > 0.85:
        raise refusal(_FEEDBACK.format("no set point is logged"))
    if not steps and _peak_share(op) > 0.8:
        raise refusal(
            "too little excitation: op has no steps and swings at one frequency only, which many plants would fit"
        )
    return steps > 0


def _step_share(op: np.ndarray, pv: np.ndarray) -> float:
    """The share of op's movement that is in steps of its own: large or rare moves that neither op nor pv announced."""
    moves = np.abs(np.diff(op))
    before = maximum_filter1d(np.r_[0, moves[:-1]], 5, origin=2, mode="constant")
    size = 0.2 if np.count_nonzero(moves) > 12 else 0.0
    jumps = np.abs(np.diff(pv))
    calm = jumps < np.maximum(0.3 * np.ptp(pv) * moves / np.ptp(op), 5 * np.median(jumps))
    return float(np.sum(moves[calm & (moves > 3 * before) & (moves > size * np.ptp(op))] ** 2) / np.sum(moves**2))


def _chatters(op: np.ndarray, pv: np.ndarray) -> bool:
    """Whether op follows pv count by count, as a coarse actuator does. A two-level test would look the same."""
    at = np.flatnonzero(np.diff(op))
    moves = np.diff(op)[at]
    if len(at) < MIN_SAMPLES or not np.median(np.abs(moves)) < 1.5 * np.abs(moves).min() < np.ptp(op):
        return False
    return bool(abs(np.sign(moves * np.diff(pv)[at]).mean()) > 0.9)


def _peak_share(op: np.ndarray) -> float:
    """The share of op's variance in its strongest spectral line."""
    power = np.abs(np.fft.rfft((op - op.mean()) * np.hanning(len(op)))) ** 2
    return float(np.convolve(power, np.ones(4)).max() / power.sum())


def _feedback_share(op: np.ndarray, pv: np.ndarray, lags: int = 3) -> float:
    """The share that present and past pv explain of what op's own past does not, while op is off its limits."""
    now = lags + np.flatnonzero(((op > op.min()) & (op < op.max()))[lags:])
    if len(now) < MIN_SAMPLES or np.count_nonzero(op[now] - op[now - 1]) < MIN_SAMPLES / 2:
        return 0.0
    op, pv = op - op.mean(), pv - pv.mean()
    own = [np.ones(len(now)), *(op[now - lag] for lag in range(1, lags + 1))]
    both = own + [pv[now - lag] for lag in range(lags + 1)]
    without, with_pv = (
        np.sum(project(np.array(rows), op[now])[0] ** 2) / (len(now) - len(rows)) for rows in (own, both)
    )
    return float(1 - with_pv / without) if without > 1e-20 * op.var() else 0.0


def check_staircase(op: np.ndarray) -> Iterator[str]:
    """Equal steps up and down are what both an engineer and a coarsely logged controller make."""
    moves = np.diff(op)[np.diff(op) != 0]
    sizes = np.abs(moves)
    if len(moves) >= 4 and np.ptp(np.sign(moves)) and np.quantile(sizes, 0.75) < 1.5 * sizes.min() < np.ptp(op):
        yield (
            "op moves one count at a time. If the loop was in automatic, this log is feedback only and the model is "
            "wrong, perhaps in sign: step the set point and log it."
        )


def check_fit(fit: float, record: Record) -> Iterator[str]:
    if fit < MIN_FIT and _watched(record) < record.pv_t[-1] / 3:
        raise refusal("the test is cut short: the log ends soon after op first moves, before pv has clearly responded")
    if fit < MIN_FIT:
        raise refusal(f"op explains too little of pv (the best fit is {fit:.0f} %, and {MIN_FIT:.0f} % is needed)")
    if fit < 75:
        yield f"The fit is only {fit:.0f} %: the plant is noisy, disturbed or not linear. Prefer a low Ms."


def _watched(record: Record) -> float:
    """How long the record goes on after op first moves."""
    return float(record.pv_t[-1] - record.op_t[np.argmax(np.abs(record.op) > 0.1 * np.ptp(record.op))])


def check_time_scale(shape: Shape, record: Record, dt: float) -> Iterator[str]:
    """`dt` is the length of a sample in seconds."""
    watched = _watched(record) - shape.delay
    if shape.time_scale > watched:
        raise refusal(
            f"the test is cut short: it follows the response for {max(watched, 0) * dt:.3g} s, "
            f"and the time constant seems to be {shape.time_scale * dt:.3g} s or more"
        )
    if shape.integrates:
        yield (
            "pv does not settle in this log, so the model integrates. "
            "If the plant does settle, the test is cut short: log a longer test."
        )
    elif shape.time_scale < 0.5 and shape.delay < 3:
        raise refusal(f"pv responds within one sample of {dt:.3g} s", f"Log at least ten times faster. {STEP_TEST}")
    elif 3 * shape.time_scale > watched:
        yield "The test is cut short: pv has not settled, so gain and time constant are rough. Log a longer test."
    elif not shape.at_rest and 5 * shape.time_scale > record.pv_t[-1]:
        yield (
            "The log starts away from rest and is under five time constants long, so it leaves the gain and the "
            "time constant open; their ratio is surer. Log a longer test, from a steady pv."
        )


def check_gain(shape: Shape, record: Record, *, tested: bool) -> Iterator[str]:
    """The gain must stand out of the noise, and be the same in both halves of the record where both show it.

    Unless the plant was `tested`, both must show it: op and pv that merely wander are easily matched once by chance.
    """
    gain, error = _gain(shape.rows(record), record.pv)
    if abs(gain) <= 4 * error:
        raise refusal("the effect of op on pv cannot be told from drift and noise")
    rows, middle = replace(shape, at_rest=False).rows(record), len(record.pv) // 2
    halves = (slice(middle), slice(middle, None))
    gains = [_gain(rows[:, half], record.pv[half]) for half in halves]
    if not tested and any(part * np.sign(gain) <= 4 * error for part, error in gains):
        raise refusal("the log shows no step in op or the set point, and its halves do not agree on how op moves pv")
    if not tested and not shape.integrates and shape.time_scale + shape.delay < 3:
        raise refusal(_FEEDBACK.format("no set point is logged"))
    if not tested:
        yield "The log shows no step in op or the set point. Confirm the model with a step test."
    delayed = np.interp(record.pv_t - shape.delay, record.op_t, record.op)
    if any(delayed[half].std() < 0.2 * delayed.std() for half in halves):
        return
    (weak, weak_error), (strong, strong_error) = sorted(gains, key=lambda pair: abs(pair[0]))
    if abs(strong - weak) < 4 * np.hypot(weak_error, strong_error):
        return
    if weak / strong < 1 / 3:
        raise refusal("the halves of the log contradict each other: the plant changed, or a disturbance moved pv")
    if weak / strong < 1 / 1.5:
        yield f"The gain differs {strong / weak:.1f}-fold between the halves of the log. Prefer a low Ms."


def _gain(rows: np.ndarray, pv: np.ndarray) -> tuple[float, float]:
    """The last row's coefficient, and its standard error."""
    residual, gain, norm = project(rows.copy(), pv)
    return gain, np.sqrt(residual @ residual / independent_samples(residual)) / norm if norm else np.inf


def least_delay(shape: Shape, record: Record) -> float:
    """The shortest delay that the record could tell from none: its standard error, and at least half a sample."""
    residual = shape.residual(record)
    slope = 2 * (replace(shape, delay=shape.delay + 0.5).residual(record) - residual)
    rivals = [replace(shape, lag=1.01 * shape.lag), replace(shape, damping=1.01 * shape.damping)]
    slope = project(np.array([rival.residual(record) - residual for rival in rivals]), slope)[0]  # lags mimic delay
    # Only the part of the residual's spectrum that overlaps the slope's blurs the delay.
    overlap = np.mean(np.abs(np.fft.rfft(slope) * np.fft.rfft(residual)) ** 2) / len(residual)
    error = np.sqrt(overlap) / (slope @ slope) if slope.any() else np.inf
    return max(0.5, min(float(error), 0.1 * float(record.pv_t[-1]) if shape.integrates else shape.time_scale))
