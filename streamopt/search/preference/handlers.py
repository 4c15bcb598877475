"""Preference handlers, which penalise the points outside a sphere for any optimizer (Adekoya and Helbig 2023)."""

from dataclasses import dataclass, replace

import numpy as np

from streamopt.errors import unknown
from streamopt.search.operators.variation import polynomial
from streamopt.search.population import Array, Front, Population
from streamopt.search.preference.sphere import Sphere
from streamopt.search.run import Run

HANDLERS = ("penalty", "death", "restrict", "clone")
TRIES = 100  # for each clone to land inside the sphere
WEIGHT = 550.0  # the middle of the paper's range for lambda
TOLERANCE = 0.25  # of the radius: how near a point must be to lie on the front


def checked_handler(handler: str) -> str:
    if handler not in HANDLERS:
        raise unknown("handler", str(handler), HANDLERS)
    return handler


def unpenalised(population: Population) -> Population:
    """The true values of a population that has been through `Penalty.apply`."""
    kept = population.g.shape[1] - population.f.shape[1] - 1
    g, f, violation = population.g[:, :kept], population.g[:, kept:-1], population.g[:, -1]
    return Population(population.x, f.copy(), g.copy(), violation.copy(), population.labels)


@dataclass(frozen=True)
class Penalty:
    """The proportionate penalty (Algorithm 5) or, if `death`, the death penalty (Algorithm 6)."""

    sphere: Sphere
    death: bool

    def apply(self, true: Population) -> Population:
        """What the optimizer sees. The true values are appended to the columns of `g`, which it preserves."""
        excess, f, violation = self.sphere.excess(true.f), true.f, true.violation
        if self.death:  # the order that the largest float would give: inside, outside, truly infeasible
            violation = np.where(violation > 0, violation + 2, excess > 0)
        else:
            f = f + WEIGHT * np.outer(np.minimum(excess, 1e100), self.sphere.scale)
        return Population(true.x, f, np.column_stack([true.g, true.f, true.violation]), violation, true.labels)


def preferred(true: Population, sphere: Sphere) -> tuple[Population, float]:
    """The feasible members inside the sphere, or else the nearest; and their excess, infinite if there are none."""
    feasible = true[true.violation == 0]
    excess = sphere.excess(feasible.f)
    least = float(excess.min(initial=np.inf))
    return feasible[excess == least], least


def clones(pool: Array, count: int, run: Run) -> Array:
    """Slight mutants of the points in `pool`."""
    return polynomial(pool[run.rng.integers(len(pool), size=count)], run, rate=1 / pool.shape[1], eta=20)


def clones_inside(pool: Array, sphere: Sphere, run: Run) -> Population:
    """Algorithm 7: a population of clones, each drawn again until it is feasible and inside, or has had its tries.

    The values are true ones. The tries are not held to the generation's budget.
    """
    run._limit = run.evaluations + TRIES * run.size
    with run._unpenalised():
        found = run.evaluate(clones(pool, run.size, run))
        for _ in range(TRIES - 1):
            inside = found[(found.violation == 0) & (sphere.excess(found.f) == 0)]
            if len(inside) == run.size:
                break
            found = inside + run.evaluate(clones(pool, run.size - len(inside), run))
    return found


def centred(sphere: Sphere, front: Front) -> bool:
    """Whether the sphere's centre lies on the front."""
    return bool(_gaps(sphere, front).min() <= TOLERANCE * sphere.radius)


def reposition(sphere: Sphere, anchor: Population, front: Front) -> tuple[Sphere, Array | None]:
    """Algorithm 4: where the sphere belongs, and the front's nearest point if the paper would now ask a person.

    `anchor` is the preferred decision, evaluated in the new environment.
    """
    if centred(sphere, front):
        return sphere, None
    lag = ((anchor.f - front.f) / sphere.scale).min(axis=1).max()  # the widest margin by which it is dominated
    if anchor.violation[0] == 0 and lag <= TOLERANCE * sphere.radius:
        return replace(sphere, centre=tuple(anchor.f[0])), None
    nearest = _gaps(sphere, front).argmin()
    return replace(sphere, centre=tuple(front.f[nearest])), front.x[nearest].copy()


def _gaps(sphere: Sphere, front: Front) -> Array:
    return np.linalg.norm((front.f - sphere.centre) / sphere.scale, axis=1)
