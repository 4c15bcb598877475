"""What a log must show before a model of it is believed. A check raises `RefusalError` or yields warnings."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamopt.errors import RefusalError
from streamopt.tuning.identify import faults
from streamopt.tuning.identify.candidate import Candidate
from streamopt.tuning.identify.drift import whiten
from streamopt.tuning.identify.regression import independent_samples, project_out
from streamopt.tuning.identify.response import AT_REST, STEPPED
from streamopt.tuning.identify.search import criterion, search
from streamopt.tuning.identify.structures import INVERSE_RESPONSE, OPEN_LOOP_UNSTABLE
from streamopt.tuning.identify.uncertainty import Knowledge

MIN_SAMPLES = 20
MIN_FIT, MIN_FIT_UNDER_DRIFT = 50.0, 15.0
MOST_ERROR = 0.35  # around crossover; gains that allow for twice this are too slow to be of use
SPLITS = {"range": "low and high op", "direction": "rising and falling op", "halves": "the halves of the log"}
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
    before = sliding_window_view(np.r_[np.zeros(5), moves[:-1]], 5).max(axis=1)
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
    without, with_pv = (_unexplained(rows, op[now]) / (len(now) - len(rows)) for rows in (own, both))
    return float(1 - with_pv / without) if without > 1e-20 * op.var() else 0.0


def _unexplained(rows: list[np.ndarray], target: np.ndarray) -> float:
    table = np.array([target, *rows])
    project_out(table, 1, len(table))
    return float(table[0] @ table[0])


def warms_up(pv: np.ndarray, sp: np.ndarray) -> bool:
    """Whether the log begins far from a set point that pv then keeps to, which is as good as a step to it."""
    error = abs(sp - pv)
    late, grain = faults.quantile(error[2 * len(error) // 3 :], 0.9), max(faults.noise(pv), faults.resolution(pv) / 2)
    return bool(error[:3].min() > max(3 * late, 15 * grain, 0.4 * error.max()))


def responds_in_same_row(op: np.ndarray, pv: np.ndarray) -> bool:
    """Whether each row pairs op with the pv that it led to, as a program does that writes, waits, reads and logs."""
    moves, changes = np.diff(op), np.diff(pv)
    if len(moves) < MIN_SAMPLES or np.corrcoef(op[1:], op[:-1])[0, 1] > 0.6:  # smooth, as a controller's is
        return False
    now, later = (abs(moves[: len(moves) - k] @ changes[k:]) for k in (0, 1))
    return bool(
        np.count_nonzero(moves) > MIN_SAMPLES and now > max(0.4 * np.sqrt((moves @ moves) * (changes @ changes)), later)
    )


def controller_sign(op: np.ndarray, error: np.ndarray) -> int:
    """The sign of the gains, if op is clearly a controller's response to the error; else 0."""
    free = 2 + np.flatnonzero(((op > op.min()) & (op < op.max()))[2:])
    moves = op[free] - op[free - 1]
    if np.count_nonzero(moves) < MIN_SAMPLES:
        return 0
    rows = [error[free] - error[free - 1], error[free - 1], error[free - 1] - error[free - 2]]
    proportional, integral, _ = np.linalg.lstsq(np.transpose(rows), moves, rcond=None)[0]
    clear = _unexplained(rows, moves) < 0.2 * moves @ moves and proportional * integral > 0
    return int(np.sign(proportional)) if clear else 0


def check_staircase(op: np.ndarray) -> Iterator[str]:
    """Equal steps up and down are what both an engineer and a coarsely logged controller make."""
    moves = np.diff(op)[np.diff(op) != 0]
    sizes = np.abs(moves)
    if len(moves) >= 4 and np.ptp(np.sign(moves)) and np.quantile(sizes, 0.75) < 1.5 * sizes.min() < np.ptp(op):
        yield (
            "op moves one count at a time. If the loop was in automatic, this log is feedback only and the model is "
            "wrong, perhaps in sign: step the set point and log it."
        )


def check_fit(fit: float, known: Knowledge, *, tested: bool) -> Iterator[str]:
    """A load may spoil the fit of a model that steps still pin down."""
    record = known.best.conditions[0].record
    if fit < MIN_FIT and record.pv[0, -1] - record.first_move < record.span / 3:
        raise refusal("the test is cut short: the log ends soon after op first moves, before pv has clearly responded")
    if fit < (MIN_FIT_UNDER_DRIFT if tested and known.error < 0.1 else MIN_FIT):
        raise refusal(f"op explains too little of pv (the best fit is {fit:.0f} %, and {MIN_FIT:.0f} % is needed)")
    if fit < 75:
        yield f"The fit is only {fit:.0f} %: the plant is noisy, disturbed or not linear. Prefer a low Ms."


def check_time_scale(known: Knowledge) -> Iterator[str]:
    best = known.best
    record, _, start, _ = best.conditions[0]
    watched, lag = (
        (record.span if start == STEPPED else record.pv[0, -1] - record.first_move) - best.delay,
        best.time_scale,
    )
    if best.structure == OPEN_LOOP_UNSTABLE:
        yield "The plant is unstable without control: never leave the loop in manual, and do not lower kp much."
    elif lag > watched and watched * known.band[0] < 3:  # gains depend on little beyond a few radians at crossover
        raise refusal(
            f"the test is cut short: it follows the response for {max(watched, 0):.3g} s, "
            f"and the time constant seems to be {lag:.3g} s or more"
        )
    elif best.structure.integrates:
        yield (
            "pv does not settle in this log, so the model integrates. "
            "If the plant does settle, the test is cut short: log a longer test."
        )
    elif lag < 0.5 * record.dt and best.delay < 3 * record.dt:
        raise refusal(f"pv responds within one sample of {record.dt:.3g} s", f"Log ten times faster. {STEP_TEST}")
    elif 3 * lag > watched:
        yield "The test is cut short: pv has not settled, so gain and time constant are rough; log a longer test."
    elif start != AT_REST and 5 * lag > record.span:
        yield (
            "The log starts away from rest and is under five time constants long, so it leaves the gain and the "
            "time constant open; their ratio is surer. Log a longer test, from a steady pv."
        )


def check_certainty(known: Knowledge) -> None:
    """The rivals must agree on the sign, and well enough around crossover for gains that suit them all to be of use."""
    if known.sign_is_open:
        raise refusal("the log does not settle whether op raises or lowers pv, since drift would explain it as well")
    if known.responds_early:
        cause = f"the log contradicts itself: pv moves long before the best fit's dead time of {known.best.delay:.3g} s"
        raise refusal(cause, f"The plant changed, or a load moved pv. {STEP_TEST}")
    if known.error <= MOST_ERROR:
        return
    errors = known.errors(known.band)
    if errors.real.mean() > errors.imag.mean():
        cause = "the effect of op on pv cannot be told from drift and noise"
        raise refusal(cause, f"Make the step larger, or step back and forth. {STEP_TEST}")
    delays = [each.delay for each in (known.best, *(rival for rival, _ in known.rivals))]
    most = max(*delays, known.best.delay + 2 * errors.imag[1] / known.band[1])
    least = max(0.0, min(*delays, 2 * known.best.delay - most))
    cause = f"the log leaves the dead time anywhere from {least:.3g} to {most:.3g} s"
    raise refusal(cause, f"A larger, sudden step from a steady pv would show when pv first responds. {STEP_TEST}")


def check_timing(best: Candidate) -> None:
    """pv cannot move before op does. The record is fitted again with op made earlier, to see whether it did."""
    record = best.conditions[0].record
    if not 0 < len(record.jumps) < record.span / record.dt / 20:
        return
    lead = min(float(record.jumps[0]), 0.25 * record.span, 0.3 * float(np.diff(record.jumps).min(initial=np.inf)))
    early = replace(record, op=record.op - [[lead], [0]], pv=record.pv, jumps=record.jumps - lead)
    early.op[0] = early.op[0].clip(min=0)
    for shifted in search(early)[:1]:
        ahead = lead - shifted.delay
        if ahead > 1.2 * record.dt and criterion(shifted) < criterion(best) - 12:
            raise refusal(
                f"pv moves {ahead:.3g} s before op does, so their times do not match and the dead time is unknown",
                "Log op and pv on one clock, with op as it is applied, and repeat the step test.",
            )


def check_untested(best: Candidate) -> Iterator[str]:
    """Both halves must show the gain, since op and pv that merely wander are easily matched once by chance."""
    if any(gain <= 4 * error for gain, error in part_gains(best, "halves")):
        raise refusal("the log shows no step in op or the set point, and its halves do not agree on how op moves pv")
    quick = not best.structure.integrates and best.time_scale + best.delay < 3 * best.dt
    if quick or best.structure in (INVERSE_RESPONSE, OPEN_LOOP_UNSTABLE):
        raise refusal(_FEEDBACK.format("no set point is logged"))
    yield "The log shows no step in op or the set point. Confirm the model with a step test."


def check_linearity(best: Candidate) -> Iterator[tuple[float, str | None]]:
    """Where the gain clearly differs between two parts of the log: the stronger part's factor on it, and a warning."""
    uneven = {}
    for split in SPLITS:
        (weak, weak_error), (strong, strong_error) = sorted(part_gains(best, split))
        if strong - weak >= 4 * np.hypot(weak_error, strong_error) and strong > 0:
            uneven[split] = weak, strong
    for split, (weak, strong) in uneven.items():
        between = SPLITS[split]
        if weak / strong < 0.4 and list(uneven) == ["halves"]:
            raise refusal("the halves of the log contradict each other: the plant changed, or a disturbance moved pv")
        if weak <= 0:
            raise refusal(f"the sign of the gain differs between {between}: test the range in which the loop runs")
        words = f"The gain differs {strong / weak:.1f}-fold between {between}. The tuning is safe for the stronger."
        yield strong, words if strong > 1.5 * weak else None


def part_gains(best: Candidate, split: str) -> list[tuple[float, float]]:
    """The gain over the model's, and its standard error, for each of two parts of op's moves."""
    conditions = best.conditions[0]
    record = conditions.record
    times, op = record.op
    moves = np.diff(op, prepend=0.0)
    if split == "halves":
        travel = np.cumsum(moves**2)
        part = np.cumsum(moves * (travel - moves**2 / 2 < travel[-1] / 2))
    elif split == "range":
        part = np.minimum(op, middle := (max(op.max(), 0) + min(op.min(), 0)) / 2) - min(middle, 0)
    else:
        part = np.cumsum(moves * (moves > 0)) if len(moves) < MIN_SAMPLES else op
    rows = best.rows(conditions, record.pv[0])
    first = best.rows(conditions, record.pv[0], np.array([times, part]))[0]
    rows = whiten(np.vstack([first, rows[1:], rows[0] - first]), record.pv[1], conditions.filter)
    project_out(rows, 1, len(rows) - 2)
    parts, readings = best.gain * rows[[0, -2]], rows[-1]
    normal = parts @ parts.T
    inverse = np.linalg.inv(normal + 1e-10 * normal.trace() * np.eye(2))
    gains = inverse @ parts @ readings
    residual = readings - gains @ parts
    variance = max(residual @ residual, record.floor * len(residual)) / independent_samples(residual)
    return list(zip(gains.tolist(), np.sqrt(variance * inverse.diagonal()).tolist(), strict=True))
