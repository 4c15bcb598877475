"""A loop's search: from each design to its front messages."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamopt.engine import Update
from streamopt.engine.slices import pack, track_in_slices
from streamopt.live.guard.choice import OVERSHOOT_LEEWAY
from streamopt.live.loopfile import Loop
from streamopt.live.publisher import Publisher
from streamopt.live.retuner.jobs import Jobs
from streamopt.search import Tracker
from streamopt.tuning.controller import Gains
from streamopt.tuning.design import Design, pid_problem
from streamopt.tuning.front import front_message, why_empty
from streamopt.tuning.identify.uncertainty import Estimate

PATIENCE = 200  # generations
_STRIDE, _STRIDE_POINTS = 15, 1500  # the most generations between two fronts, and the most points that they may score
_LEAST_GAIN = 3e-3  # of the hypervolume in a generation, for a learnt model: less is lost in its error of 2 % or more
_SLACK = 20.0  # seconds for which, on busy cores, other loops' fits and checks go first: they are short, and may warn
_SKETCHED = 20  # members of the last search that the first front is drawn from
_CARRIED = "It is carried over from the last front, until the search has run."


class _Basis(NamedTuple):
    """Of the design that the tracker's members were found for."""

    anchor: np.ndarray
    overshoot_ceiling: float | None


class _Found(NamedTuple):
    front: dict[str, Any]
    changed: bool
    look: tuple[float, float]  # the sentries' shift and threshold
    why_empty: str | None
    tracker: dict[str, Any]
    basis: _Basis


class FrontSearch:
    """`latest` is the last front message, and `why_empty` the reason if it has no points.

    The tracker is kept packed for the workers; `tracker` holds what it last saved. `changes` and `shares` leave out
    the changes that a new goal causes, which the tracker cannot tell from those of the plant.
    """

    def __init__(
        self, loop: Loop, publisher: Publisher, saved: dict[str, Any], jobs: Jobs, *, patience: int = PATIENCE
    ) -> None:
        self._name, self._publisher, self._jobs, self._patience = loop.name, publisher, jobs, patience
        self._stride = max(1, min(_STRIDE, _STRIDE_POINTS // loop.search.population))
        self._new_tracker = lambda: Tracker(pid_problem(), loop.algorithm, loop.search.population, loop.search.seed)
        tracker = self._new_tracker()
        if "tracker" in saved:
            tracker.restore(saved["tracker"])
        self._packed, self.tracker = pack(tracker), tracker.save(brief=True)
        self.latest: dict[str, Any] | None = saved.get("front")
        self.why_empty: str | None = None
        self._basis: _Basis | None = None
        self.changes: int = saved.get("changes", self.tracker["changes"])
        self.shares: dict[str, float] = saved.get("shares", self.tracker["shares"] if self.changes else {})

    def save(self) -> dict[str, Any]:
        return {"front": self.latest, "tracker": self.tracker, "changes": self.changes, "shares": self.shares}

    @property
    def misses_preference(self) -> bool:
        return bool(self.latest and self.latest["points"] and not self.latest.get("preference", {}).get("met", True))

    async def follow(self, design: Design, estimate: Estimate, model_id: int) -> Gains | None:
        """Publish fronts until the search rests, and return the recommended gains."""
        is_new = not self.latest or self.latest["model"]["id"] != model_id  # else only the goal has changed
        members = self.tracker["x"][:: len(self.tracker["x"]) // (_SKETCHED + 1) + 1]
        if any(len(member) != len(design.controller.terms) for member in members[:1]):
            self._packed, members = pack(self._new_tracker()), []  # the derivative term was left out, or let back in
        labels: dict[str, Any] = {"loop": self._name, "model_id": model_id, "fit": estimate.fit}
        front, prepared = await self._jobs.run(partial(_sketch, design, members, self._basis, **labels), urgent=True)
        vars(design).update(prepared)
        self._publish(front)
        is_first = True
        async for packed, found in track_in_slices(
            self._packed,
            design,
            partial(_find, **labels),
            partial(self._jobs.run, slack=_SLACK),
            threshold=max(1e-5, estimate.scatter),
            stride=self._stride,
            patience=self._patience,
            least_gain=_LEAST_GAIN if estimate.scatter else 0.0,
        ):
            self._packed, self.tracker, self._basis = packed, found.tracker, found.basis
            vars(design).update(found.basis._asdict())  # or the guard would work them out again, on the main thread
            self._publish(front := found.front)
            if is_new and (found.changed or (is_first and found.look[0])):  # a first search has no sentries yet
                self._report_look(found)
            is_first = False
        if self.misses_preference:
            self._publisher.event("preference_unmet", f"No safe gains meet the preference: {design.preference}.")
        self.why_empty = found.why_empty
        return None if self.why_empty else Gains(*[front["points"][front["recommended"]][k] for k in Gains._fields])

    def _publish(self, front: dict[str, Any]) -> None:
        front["seq"], self.latest = self.latest["seq"] + 1 if self.latest else 1, front
        self._publisher.publish("front", front)

    def _report_look(self, found: _Found) -> None:
        self._publisher.looked(*found.look, changed=found.changed, what="change of plant")
        if found.changed:
            self.changes, self.shares = self.changes + 1, self.tracker["shares"]
            self._publisher.responded(self.shares)


def _sketch(
    design: Design, members: list[list[float]], basis: _Basis | None, **labels: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A front without a search, and the design's cached properties, which the search and the guard need too.

    The last members are moved as the AMIGO rule has. If most of them do not suit, rule-based tunings join them.
    """
    message: Callable[..., dict[str, Any]] = partial(front_message, design, seq=0, converged=False, **labels)
    x = np.reshape(members, (-1, len(design.controller.terms)))
    if basis and members:
        x = design.carried(x, basis.anchor)
        # The last front lay along its ceiling, so half of it would just miss that.
        most = basis.overshoot_ceiling and basis.overshoot_ceiling + OVERSHOOT_LEEWAY
        front = message(x, overshoot=most, why=_CARRIED)
        if 3 * len(front["points"]) >= len(members):
            return front, vars(design)
    return message(np.vstack([design.guesses, x.clip(*design.box)]), overshoot=design.overshoot_ceiling), vars(design)


def _find(tracker: Tracker, update: Update, is_last: bool, **labels: Any) -> _Found:
    x = update.front.x if len(update.front) else tracker.members  # the nearest to a preference
    front = front_message(update.env, x, seq=0, converged=update.converged, **labels)
    why = why_empty(update.env) if is_last and not front["points"] else None
    basis = _Basis(update.env.anchor, update.env.overshoot_ceiling)
    return _Found(front, update.changed, (update.shift, update.threshold), why, tracker.save(brief=True), basis)
