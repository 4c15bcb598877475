"""The state of a tracker's preference: which penalty applies, when to add mutants, and when to move the sphere."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from streamopt.search.population import Array, Front, Population
from streamopt.search.preference.handlers import Penalty, centred, clones, clones_inside, preferred, reposition
from streamopt.search.preference.sphere import Sphere
from streamopt.search.run import Run

MUTANT_INTERVAL = 5  # generations between rounds of mutants while no member is inside


@dataclass(eq=False)
class PreferenceState:
    """Draws a search into `sphere`. With an `anchor`, the decision that was chosen, the sphere follows the front.

    Every population given to it has true values.
    """

    sphere: Sphere
    anchor: Array | None = None
    moved: bool = False  # the anchor left the front, and the nearest point has taken its place
    _unseeded: bool = field(default=True, init=False)
    _unplaced: bool = field(default=False, init=False)  # the sphere has not been checked since the last change
    _whole_front: bool = field(default=False, init=False)  # all of it is being searched, to place the sphere on it

    def save(self, handler: str) -> dict[str, Any]:
        return {
            "sphere": {key: np.array(value).tolist() for key, value in asdict(self.sphere).items()},
            "handler": handler,
            "anchor": None if self.anchor is None else self.anchor.tolist(),
            "moved": self.moved,
        }

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "PreferenceState":
        anchor = None if saved["anchor"] is None else np.array(saved["anchor"], dtype=float)
        state = cls(Sphere(**saved["sphere"]), anchor, saved["moved"])
        state.after_change()
        return state

    def after_change(self) -> None:
        self._unplaced = self._unseeded = True

    def met(self, true: Population) -> bool:
        return preferred(true, self.sphere)[1] == 0

    def penalty(self, true: Population, handler: str) -> Penalty | None:
        """The death penalty gives no direction while every member is outside, so the proportionate one is used then."""
        return None if self._whole_front else Penalty(self.sphere, death=handler != "penalty" and self.met(true))

    def mutants(self, true: Population, handler: str, generation: int, run: Run) -> Array | None:
        """Points near the preferred ones, if this generation is to be spent on them."""
        if self._whole_front:
            return None
        chosen, excess = preferred(true, self.sphere)
        seeding = handler == "restrict" and self._unseeded
        # Chasing a sphere has one objective, on which an optimizer without mutation can collapse too early.
        outside = excess > 0 and generation % MUTANT_INTERVAL == 0
        if not len(chosen) or not (seeding or outside):
            return None
        self._unseeded, pool = False, chosen.front().x
        return clones(pool if self.anchor is None else np.vstack([self.anchor, pool]), run.size, run)

    def clones_due(self, handler: str) -> bool:
        return handler == "clone" and self._unseeded and not self._whole_front

    def cloned(self, guesses: Array, true: Population | None, run: Run) -> Population | None:
        """A new population from the anchor, the guesses and the preferred members; None if there are none of them."""
        anchor = [] if self.anchor is None else [self.anchor]
        archive = [] if true is None else [preferred(true, self.sphere)[0].front().x]
        pool = np.vstack([*anchor, guesses, *archive])
        self._unseeded = not len(pool)
        return clones_inside(pool, self.sphere, run) if len(pool) else None

    def view(self, true: Population) -> tuple[Front, tuple[Front, Array]]:
        """The front to return, and the front and violations by which to judge convergence."""
        chosen, excess = preferred(true, self.sphere)
        front = chosen.front()
        if self._whole_front:
            return front, (true.front(), true.violation)
        if 0 < excess < np.inf:  # progress is getting nearer
            return front, (Front(front.x[:0], front.f[:0]), np.array([excess]))
        return front, (front, true.violation)

    def place(self, true: Population, front: Front, run: Run) -> bool:
        """Once converged on `front`: if the centre has left it, search the whole front, then move the sphere onto that.

        Returns whether there is more to search for.
        """
        if self.anchor is None or not self._unplaced or not len(front):
            return False
        if not self._whole_front:
            self._whole_front = self._unplaced = not centred(self.sphere, front)
            return self._whole_front
        with run._unpenalised():
            again = run.evaluate(self.anchor[None])
        self.sphere, substitute = reposition(self.sphere, again, true.front())
        if substitute is not None:
            self.anchor, self.moved = substitute, True
        self._whole_front = self._unplaced = False
        self._unseeded = True
        return True
