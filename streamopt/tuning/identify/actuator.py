"""An actuator's speed limit, which a linear fit would take for a lag that small moves do not have."""

import math
from dataclasses import replace

import numpy as np
from numba import njit

from streamopt.tuning.identify.candidate import Candidate, descend
from streamopt.tuning.identify.record import Record
from streamopt.tuning.identify.search import criterion, search
from streamopt.tuning.identify.structures import DELAY, SECOND

LONGEST_STROKE = 900.0  # seconds from end to end; a fit that wants a slower actuator has met a load
RATE_PRICE = 14.0  # in -2 log likelihood: what a speed limit must explain


@njit(cache=True, nogil=True)
def _follow(op: np.ndarray, most: float) -> np.ndarray:
    out, position = np.empty(len(op)), 0.0
    for k in range(len(op)):
        position += min(max(op[k] - position, -most), most)
        out[k] = position
    return out


def slewed(record: Record, rate: float) -> Record:
    """The record with the position of an actuator that follows op at no more than `rate` a second."""
    times = np.arange(record.op[0, 0], record.pv[0, -1], record.dt)
    position = _follow(record.op[1, np.searchsorted(record.op[0], times + record.dt / 2) - 1], rate * record.dt)
    moved = np.diff(position, prepend=0.0) != 0
    return replace(record, op=np.array([times[moved], position[moved]]), rate=rate)


def with_rate_limit(
    found: list[Candidate], known_rate: float | None, known_lag: float | None, op_range: float
) -> list[Candidate]:
    """The search again with the likeliest speed limit, if that is known or explains the record clearly better."""
    best, record = found[0], found[0].conditions[0].record
    jump = float(abs(np.diff(record.op[1], prepend=0.0)).max())
    if record.period or (known_rate or 0.0) * record.dt > jump:
        return found
    if known_rate:
        limited = search(slewed(record, known_rate), known_lag)
        if not limited or criterion(limited[0]) > criterion(best) + 2 * RATE_PRICE:
            return found
        tried, price = limited[0], RATE_PRICE / 2  # of another rate, which might only trade with the delay
    else:
        slews = [slew for slew in 3 * record.dt * 2.5 ** np.arange(6) if slew < min(record.span / 3, 6 * _slack(best))]
        rates = [jump / slew for slew in slews if jump / slew * LONGEST_STROKE > op_range and len(record.jumps)]
        tried = min((_under(best, rate, jump) for rate in rates), key=criterion, default=best)
        if not rates or tried.misfit > best.misfit + 3:
            return found
        limited, price = found, RATE_PRICE
    for factor in (1.4, 1.18, 1.08):
        rate = tried.conditions[0].record.rate
        near = (descend(_on(tried, slewed(record, rate * each))) for each in (factor, 1 / factor))
        tried = min(tried, *near, key=criterion)
    if criterion(tried) > criterion(limited[0]) - (price if known_rate else price / 2):
        return limited
    again = search(tried.conditions[0].record, known_lag)
    return again if again and criterion(again[0]) < criterion(limited[0]) - price else limited


def _slack(candidate: Candidate) -> float:
    """The delay and lesser lag, in which a fit has hidden any time that the actuator takes."""
    lesser = math.exp(candidate.x[SECOND]) if SECOND in candidate.structure.free else 0.0
    return candidate.delay + lesser + candidate.dt


def _on(candidate: Candidate, record: Record) -> Candidate:
    return replace(candidate, conditions=(candidate.conditions[0]._replace(record=record),))


def _under(best: Candidate, rate: float, jump: float) -> Candidate:
    x = best.x.copy()
    x[[DELAY, SECOND]] += math.log(max(0.2, 1 - jump / rate / 2 / _slack(best)))
    return descend(_on(replace(best, x=x), slewed(best.conditions[0].record, rate)))
