"""DVEPSO as printed, with each boundary rule but clamping, which is `dvepso-ring`."""

from streamopt.search.optimizers.dvepso import DVEPSO

deflection, per_element, periodic, random, reinitialisation, unconstrained = (
    DVEPSO(boundary=rule, guide="ring", mutants=0)
    for rule in ("deflection", "per-element", "periodic", "random", "reinitialisation", "unconstrained")
)
