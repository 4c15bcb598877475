"""The exact responses of a plant to held op, to load steps and from its initial state, at any times."""

import numpy as np
from numba import njit

from streamopt.tuning.identify.structures import UNSTABLE, roots

AT_REST, STEPPED, MOVING = range(3)  # how a record starts: at rest; at rest under another op; in any state


@njit(cache=True, nogil=True)
def _hold(pole: complex, span: float) -> tuple[complex, complex]:
    """(a, b) such that z' = pole z + u moves z to a z + b u in `span`."""
    x = pole * span
    if abs(x.real) + abs(x.imag) < 1e-4:
        b = span * (1 + x * (0.5 + x / 6))
        return 1 + pole * b, b
    if x.imag:
        a = np.exp(x)
        return a, (a - 1) / pole
    real = np.exp(min(max(x.real, -80.0), 80.0))
    return complex(real), complex((real - 1) / pole.real)


@njit(cache=True, nogil=True)
def _intervals(pole: complex, delay: float, op_t: np.ndarray, op: np.ndarray, t: np.ndarray, dt: float) -> np.ndarray:
    """For the interval up to each of `t`, rows of one mode's decay and of what a unit input and delayed op add."""
    out = np.empty((3, len(t)), np.complex128)
    # Exponentials are most of the cost, and an even clock needs only four: for the whole interval, for its parts up
    # to the first move of op and from the last, and for a step of op.
    whole = head = step = tail = -1.0
    whole_a = whole_b = head_b = step_a = step_b = tail_a = tail_b = 0j
    i, held, now, close = 0, 0.0, -delay, 1e-8 * dt
    for k in range(len(t)):
        end = t[k] - delay
        if abs(end - now - whole) > close:
            whole = end - now
            whole_a, whole_b = _hold(pole, whole)
        added = whole_b * held
        if i < len(op) and op_t[i] < end:
            if abs(op_t[i] - now - head) > close:
                head = op_t[i] - now
                head_b = _hold(pole, head)[1]
            added = head_b * held
            while i + 1 < len(op) and op_t[i + 1] < end:
                if abs(op_t[i + 1] - op_t[i] - step) > close:
                    step = op_t[i + 1] - op_t[i]
                    step_a, step_b = _hold(pole, step)
                added = step_a * added + step_b * op[i]
                i += 1
            if abs(end - op_t[i] - tail) > close:
                tail = end - op_t[i]
                tail_a, tail_b = _hold(pole, tail)
            held = op[i]
            added = tail_a * added + tail_b * held
            i += 1
        out[0, k], out[1, k], out[2, k], now = whole_a, whole_b, added, end
    return out


@njit(cache=True, nogil=True)
def _accumulate(row: np.ndarray, weight: complex, decay: np.ndarray, added: np.ndarray, backward: bool) -> None:
    """Add a mode to `row`. An unstable one is run backward, where it decays; a free response makes up the rest."""
    state = 0j
    if backward:
        for k in range(len(row) - 1, 0, -1):
            state = (state - added[k]) / decay[k].real
            row[k - 1] += (weight * state).real
    else:
        for k in range(len(row)):
            state = decay[k] * state + added[k]
            state = state if abs(state.real) + abs(state.imag) > 1e-150 else 0j  # subnormal numbers are slow
            row[k] += (weight * state).real


@njit(cache=True, nogil=True)
def responses(
    x: np.ndarray, main: int, zero: int, dt: float, loads: np.ndarray, start: int, op: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """Rows at the times `t`: the response to op, to a step that shows at each of `loads`, and those of the `start`.

    `op` has a row of times from 0 and a row of the values held from them, and was 0 before. The start adds a step at
    time 0 unless it is AT_REST, and if it is MOVING, each free response too.
    """
    poles, lead, delay = roots(x, main, zero, dt)
    steps = len(loads) + (start != AT_REST)
    rows = np.zeros((1 + steps + (len(poles) if start == MOVING else 0), len(t)))
    added = np.zeros(len(t), np.complex128)
    for i, pole in enumerate(poles):
        if pole.imag < 0:  # the other of the pair counts twice
            continue
        weight, backward = (lead * pole + 1) * (2 if pole.imag else 1), main == UNSTABLE and i == 0
        for j in range(len(poles)):
            weight = weight if j == i else weight / (pole - poles[j])
        parts = _intervals(pole, delay, op[0], op[1], t, dt)
        decay = parts[0]
        _accumulate(rows[0], weight, decay, parts[2], backward)
        for j in range(steps):
            at = loads[j] if j < len(loads) else delay
            for k in range(len(t)):
                added[k] = 0j if t[k] <= at else parts[1, k] if k and t[k - 1] > at else _hold(pole, t[k] - at)[1]
            _accumulate(rows[1 + j], weight, decay, added, backward)
        if start == MOVING:
            free = 1 + 0j
            for k in range(len(t)):
                free = free * decay[k] if k and abs(free.real) + abs(free.imag) > 1e-30 else 0j if k else 1 + 0j
                value = t[k] if pole == 0 else np.exp(pole.real * (t[k] - t[-1])) if backward else free.real
                rows[1 + steps + i, k] = value
                if pole.imag:
                    rows[2 + steps + i, k] = free.imag
                free = 0j if backward else free
    return rows
