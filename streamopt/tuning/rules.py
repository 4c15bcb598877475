"""Rule-based tunings: the yardstick for `error`, and the search's first guesses."""

import itertools
import math
from functools import lru_cache

import numpy as np

from streamopt.errors import InputError
from streamopt.tuning.controller import Controller, Gains
from streamopt.tuning.model import Model
from streamopt.tuning.reduction import Reduced, reduce
from streamopt.tuning.robustness import peak_sensitivity


def simc(model: Model, controller: Controller, tau_c: float | None = None) -> Gains:
    """Skogestad's SIMC rule; it gives derivative action only to a plant with a second lag.

    `tau_c`, the closed-loop time constant in seconds, is by default the effective delay, and at least two samples.
    """
    plant = reduce(model, controller, order=2 if controller.structure == "pid" else 1)
    if tau_c is None:
        tau_c = max(plant.delay, 2 * controller.sample_time)
    elif not 0 < tau_c < math.inf:
        raise InputError(f"tau_c must be a positive number of seconds, not {tau_c!r}")
    return controller.gains(*_simc(plant, tau_c))


def amigo(model: Model, controller: Controller) -> Gains:
    """Åström and Hägglund's AMIGO rule, which aims at Ms 1.4."""
    gain, lag, _, delay = reduce(model, controller)
    if controller.structure == "pid":
        kp = (0.2 + 0.45 * lag / delay) / gain
        ti = delay * (0.4 * delay + 0.8 * lag) / (delay + 0.1 * lag)
        return controller.gains(kp, kp / ti, kp * 0.5 * delay * lag / (0.3 * delay + lag))
    kp = (0.15 + (0.35 - delay * lag / (delay + lag) ** 2) * lag / delay) / gain
    ti = 0.35 * delay + 13 * delay * lag**2 / (lag**2 + 12 * delay * lag + 7 * delay**2)
    return controller.gains(kp, kp / ti, 0.0)


@lru_cache(maxsize=64)
def reference(model: Model, controller: Controller) -> Gains | None:
    """SIMC; or where that is fragile, the scanned tuning with most action among the robust. None if none is stable."""
    rule = simc(model, controller)
    if rule.kp and peak_sensitivity(model, controller, rule)[0] < 2.5:
        return rule
    gains = ladder(model, controller)
    ms = peak_sensitivity(model, controller, gains)
    if ms.min() > 1.8 or not apply_to(model):
        gains = np.vstack([gains, scan(model, controller)])
        ms = peak_sensitivity(model, controller, gains)
    if ms.min() == math.inf:
        return None
    robust = gains[ms <= max(1.8, 1.3 * ms.min())]
    action = abs(robust[:, 1] if robust[:, 1].any() else robust[:, 0])  # a measure of speed that needs no simulation
    return Gains(*robust[np.argmax(action)].tolist())


def ladder(model: Model, controller: Controller) -> np.ndarray:
    """(k, 4) rule-based tunings from too fast to very slow, with and without derivative action."""
    first, second = reduce(model, controller), reduce(model, controller, order=2)
    # Grimholt and Skogestad's improved SIMC cancels a third of the delay too, with either term.
    plants = [first._replace(lag=first.lag + first.delay / 3)]
    if controller.structure == "pid":
        plants.append(second._replace(lag=second.lag + second.delay / 8, second=second.second + second.delay / 3))
    speeds = np.concatenate([1.25 ** np.arange(-6, 12), 16 * 1.6 ** np.arange(20)])
    terms = [_simc(plant, speed * plant.delay) for plant in plants for speed in speeds.tolist()]
    return controller.with_filter(np.array([*terms, amigo(model, controller)[:3]]))


def washouts(model: Model, controller: Controller) -> np.ndarray:
    """(k, 4) tunings in which a slowly filtered derivative does the work of kp; none unless the delay dominates.

    At a low Ms they can beat every tuning of the usual shape, and lie too far from those for a search to stray there.
    """
    gain, lag, _, delay = reduce(model, controller)
    if controller.structure != "pid" or controller.tf is not None or lag > delay / 3:
        return np.empty((0, 4))
    ratio = controller.filter_ratio
    kp = (delay + lag) / (2 * (1 + ratio))
    ki = np.geomspace(0.3, 0.6, 8) / (gain * delay)
    return controller.with_filter(np.outer(ki, [kp, 1, kp * ratio * (0.6 * delay + lag)]))


def scan(model: Model, controller: Controller) -> np.ndarray:
    """(k, 4) tunings of many shapes and crossover frequencies, for plants that no rule covers."""
    roots = np.concatenate([model.poles, model.zeros])
    fastest = 1.5 / (model.delay + controller.sample_time)
    omega = np.geomspace(abs(roots[roots != 0]).min(initial=fastest / 10) / 100, fastest, 40)
    omega = np.minimum(omega, fastest)
    size = abs(np.polyval(model.num, 1j * omega) / np.polyval(model.den, 1j * omega + 1e-9 * omega))
    integral = (0.01, 0.1, 0.4, 2.0, 20.0) if "ki" in controller.terms else (0.0,)
    derivative = (0.01, 0.4, 1.0, 3.0) if "kd" in controller.terms else (0.0,)
    terms = []
    for i, d in itertools.product(integral, derivative):
        kp = model.direction / (np.maximum(size, 1e-100) * math.hypot(1, d - i))
        terms.append(np.column_stack([kp, kp * i * omega, kp * d / omega]))
    return controller.with_filter(np.vstack(terms))


def apply_to(model: Model) -> bool:
    """Whether the rules suit this plant: it neither runs away nor rings."""
    return bool((model.poles.real <= -0.5 * abs(model.poles)).all())


def _simc(plant: Reduced, tau_c: float) -> tuple[float, float, float]:
    """Parallel kp, ki, kd from the series form, in which neither time exceeds 4 (tau_c + delay)."""
    gain, lag, second, delay = plant
    span = tau_c + delay
    ti, td = min(lag, 4 * span), min(second, 4 * span)
    ki = (lag / ti if ti else 1.0) * (second / td if td else 1.0) / (gain * span)
    return ki * (ti + td), ki, ki * ti * td
