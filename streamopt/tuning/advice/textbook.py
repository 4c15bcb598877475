"""The textbook rules that a recommendation is compared with."""

import math

from streamopt.errors import RefusalError
from streamopt.tuning import rules
from streamopt.tuning.controller import Controller, Gains
from streamopt.tuning.model import Model
from streamopt.tuning.reduction import reduce

RULES = ("SIMC", "AMIGO", "lambda", "Ziegler-Nichols", "Cohen-Coon")


def by_rule(rule: str, model: Model, controller: Controller) -> Gains:
    """One of RULES on the model's first-order reduction; RefusalError says why a rule does not apply."""
    plant, structure = reduce(model, controller), controller.structure
    integrating = math.isinf(model.gain)
    if not rules.apply_to(model) or (model.poles == 0).sum() > 1 or not model.gain:
        raise RefusalError("it needs a plant that settles or ramps, without ringing")
    if structure == "p" and rule in RULES[:3]:
        raise RefusalError("it has no P-only form")
    if rule == "SIMC":
        return rules.simc(model, controller)
    if rule != "lambda" and plant.delay <= controller.sample_time / 2:
        raise RefusalError("it divides by the delay, and this model has none")
    if rule == "AMIGO":
        return rules.amigo(model, controller)
    if not plant.lag:
        raise RefusalError("it needs a plant with a lag")
    if rule == "Cohen-Coon" and integrating:
        raise RefusalError("it needs a plant that settles, and this one ramps")
    if rule == "lambda":
        kc, ti, td = _lambda(plant, integrating=integrating)
    else:
        kc, ti, td = (_cohen_coon if rule == "Cohen-Coon" else _ziegler_nichols)(plant, structure)
    return controller.gains(kc, kc / ti, kc * td)


def _lambda(plant: rules.Reduced, *, integrating: bool) -> tuple[float, float, float]:
    """A PI whose closed loop is as fast as the plant, and takes at least three delays."""
    gain, lag, _, delay = plant
    if integrating:
        speed = 3 * delay
        return lag / gain * (2 * speed + delay) / (speed + delay) ** 2, 2 * speed + delay, 0.0
    return lag / (gain * (max(lag, 3 * delay) + delay)), lag, 0.0


def _ziegler_nichols(plant: rules.Reduced, structure: str) -> tuple[float, float, float]:
    """The reaction-curve rule of 1942."""
    kc, ti, td = {"p": (1.0, math.inf, 0.0), "pi": (0.9, 1 / 0.3, 0.0), "pid": (1.2, 2.0, 0.5)}[structure]
    return kc * plant.lag / (plant.gain * plant.delay), ti * plant.delay, td * plant.delay


def _cohen_coon(plant: rules.Reduced, structure: str) -> tuple[float, float, float]:
    r = plant.delay / plant.lag
    kc, ti, td = {
        "p": (1 + r / 3, math.inf, 0.0),
        "pi": (0.9 + r / 12, (30 + 3 * r) / (9 + 20 * r), 0.0),
        "pid": (4 / 3 + r / 4, (32 + 6 * r) / (13 + 8 * r), 4 / (11 + 2 * r)),
    }[structure]
    return kc / (plant.gain * r), ti * plant.delay, td * plant.delay
