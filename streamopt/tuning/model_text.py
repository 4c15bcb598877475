"""A model in the words of someone who tunes loops: gain, lags and dead time, with units."""

import math

import numpy as np

from streamopt.tuning.model import Model

_TIME_UNITS = ((172_800, 86_400, "d"), (7200, 3600, "h"), (600, 60, "min"), (0.1, 1, "s"), (1e-4, 1e-3, "ms"))
_REAL = 0.98  # a pair damped more than this reads as two lags, as repeated roots do that rounding has split


def describe(model: Model, pv_unit: str = "", op_unit: str = "") -> str:
    """Such as "gain 1.2 °C per %, lag 79.9 s, dead time 9.11 s". Every pole and zero is named."""
    (integrators, poles), (differences, zeros) = _split(model.poles), _split(model.zeros)
    gain = f"{figure(model.low_frequency_gain)} {pv_unit or 'pv'} per {op_unit or 'op'}"
    order = integrators - differences
    if order > 0:
        parts = [f"integrating, {gain} per s" if order == 1 else f"integrating {order} times, {gain} per s^{order}"]
    else:
        parts = [f"no lasting response, {gain} × s{f'^{-order}' * (order < -1)}" if order else f"gain {gain}"]
    lags, growths, pairs = _times(poles)
    leads, inverses, zero_pairs = _times(zeros)
    creep = []
    if not order and len(leads) == len(zeros) == 1 and len(lags) == len(poles) == 2 and lags[1] < leads[0] < lags[0]:
        slow = lags.pop(0)
        share = (slow - leads.pop()) / (slow - lags[0])
        creep = [f"{100 * share:.3g} % of the gain creeps in with lag {duration(slow)}"]
    parts += _listed("unstable with growth time", growths) + _listed("lag", lags) + creep
    parts += [_pair("resonance" if root.real <= 0 else "unstable oscillation", root) for root in pairs]
    parts += _listed("lead", leads) + _listed("inverse response time", inverses)
    parts += [_pair("antiresonance" if root.real <= 0 else "inverse oscillation", root) for root in zero_pairs]
    return ", ".join([*parts, f"dead time {duration(model.delay)}" if model.delay else "no dead time"])


def lags_of(model: Model) -> tuple[float, ...]:
    """The time constants of the stable real poles, longest first, in seconds."""
    return tuple(map(float, _times(_split(model.poles)[1])[0]))


def change(old: Model, new: Model, pv_unit: str = "", op_unit: str = "") -> str:
    """Such as "gain 1.7 to 2.3, dead time 5 to 10 s". What moved by less than 5 % is left out."""
    before, after = _plain_times(old), _plain_times(new)
    if before is None or after is None or math.isinf(old.gain) != math.isinf(new.gain):
        return f"from {describe(old, pv_unit, op_unit)}; to {describe(new, pv_unit, op_unit)}"
    a, b = old.low_frequency_gain, new.low_frequency_gain
    parts = [f"{'ramp rate' if math.isinf(new.gain) else 'gain'} {figure(a)} to {figure(b)}"] * _differ(a, b)
    for name, a, b in zip(("lag", "second lag", "dead time"), before, after, strict=True):
        first, last = duration(a), duration(b)
        same_unit = not a or first.split()[1] == last.split()[1]
        parts += [f"{name} {first.split()[0] if same_unit else first} to {last}"] * _differ(a, b)
    return ", ".join(parts) or "gain, lags and dead time each within 5 %"


def _differ(a: float, b: float) -> bool:
    return not math.isclose(a, b, rel_tol=0.05)


def _plain_times(model: Model) -> tuple[float, ...] | None:
    """Two lags and the dead time, if those, a gain and at most one integrator are the whole model."""
    lags = lags_of(model)
    is_plain = len(model.num) == 1 and len(lags) <= 2 and len(lags) + (not model.den[-1]) == len(model.poles)
    return (*(*lags, 0.0, 0.0)[:2], model.delay) if is_plain else None


def duration(seconds: float) -> str:
    """Three digits, in the unit that suits them."""
    size, unit = next((each[1:] for each in _TIME_UNITS if seconds >= each[0]), (1e-6, "µs") if seconds else (1, "s"))
    return f"{figure(seconds / size)} {unit}"


def figure(value: float, digits: int = 3) -> str:
    """A few digits, with an exponent only beyond a million."""
    return f"{float(f'{value:.{digits}g}'):g}"


def _split(roots: np.ndarray) -> tuple[int, np.ndarray]:
    return int((roots == 0).sum()), roots[roots != 0]


def _times(roots: np.ndarray) -> tuple[list[float], list[float], list[complex]]:
    """The time constants of the real roots on the left and on the right, longest first, and one of each other pair."""
    real = abs(roots.real) > _REAL * abs(roots)
    left, right = (sorted(1 / abs(roots[real & (side * roots.real > 0)]), reverse=True) for side in (-1, 1))
    pairs = sorted(roots[~real & (roots.imag > 0)], key=abs)
    return left, right, [1j * root.imag if abs(root.real) < 1e-9 * abs(root) else root for root in pairs]


def _listed(name: str, times: list[float]) -> list[str]:
    if len(times) > 2 and times[0] < 1.25 * times[-1]:
        return [f"{len(times)} {name}s of about {duration(float(np.exp(np.log(times).mean())))}"]
    return [f"{name}{'s' * (len(times) > 1)} {' and '.join(map(duration, times))}"] if times else []


def _pair(name: str, root: complex) -> str:
    damping = -root.real / abs(root) + 0.0
    return f"{name} of period {duration(2 * math.pi / root.imag)} and damping {damping:.2g}"
