"""Which gains may follow those in use, judged on a model. Pure functions: the guard decides when they go."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from streamopt.errors import RefusalError
from streamopt.live.loopfile import Loop, filtered
from streamopt.tuning.controller import Gains
from streamopt.tuning.design import Design
from streamopt.tuning.forms import Convention
from streamopt.tuning.goal import OBJECTIVES, spelt
from streamopt.tuning.reduction import reduce

UNSTABLE = "unstable on the present model"
NEARER = "gains nearer to the recommendation, as the device would run them, break a limit or are no better"
RETREAT = "they are a retreat from the gains in use, not a step toward the recommendation"
LEEWAY = {"noise_gain": 1.25, "ms": 1.02}  # on the limits, for gains in use: estimates of an unchanged loop scatter
PREFERENCE_LEEWAY = 0.05
OVERSHOOT_LEEWAY, OVERSHOOT_PRICE = 3.0, 0.03  # points over the focus's ceiling, and the share of error that each adds
SLIGHT_OVERSHOOT = 10.0  # %; one that falls from less to none must not outweigh every other objective


@dataclass(frozen=True)
class Proposal:
    """Gains that are safe on the model. `urgent` ones need not wait; `needs_person` says why they cannot go unasked.

    `is_partial` ones stop short of the recommendation because of the step limit. `is_fallback` ones are a retreat
    for as long as the loop is where its plant is not known. `short_because` says why they are not the recommendation.
    """

    gains: Gains
    reason: str
    urgent: bool = False
    needs_person: str | None = None
    rollback: bool = False
    is_partial: bool = False
    is_fallback: bool = False
    short_because: str | None = None

    def as_message(self, form: Convention) -> dict[str, Any]:
        why = {"reason": self.reason, "short_because": self.short_because}
        return {**self.gains._asdict(), "in_form": form.written(self.gains), **why}


def fault(design: Design, gains: Gains, *, in_use: bool = False) -> str | None:
    """Why these gains may not be sent, or kept if they are `in_use`; None if they may."""
    return _fault(design, design.score(gains), in_use)


def _fault(design: Design, columns: dict[str, np.ndarray], in_use: bool) -> str | None:
    """That of the first row."""
    scores = {name: float(column[0]) for name, column in columns.items()}
    if scores["ms"] == math.inf:
        return UNSTABLE
    for name, limit in design.limits.items():
        if scores[name] > limit * (LEEWAY.get(name, 1) if in_use else 1):
            return f"over the limit on {spelt(name)} ({scores[name]:.3g} against {limit:.3g})"
    return "too slow to settle on the present model" if scores["unsettled"] > 0 else None


def appraise(design: Design, present: Gains, target: Gains | None) -> dict[str, Any]:
    """For `status`: the finite scores of the gains in use, their fault, and the share that `target` would save."""
    scores = design.score([present, target or present])
    finite = {name: float(scores[name][0]) for name in OBJECTIVES if math.isfinite(scores[name][0])}
    saving = max(_saving(design, scores, 1), 0.0) if target else None
    return {"scores": finite, "improvement": saving, "fault": _fault(design, scores, in_use=True)}


def improve(
    design: Design,
    loop: Loop,
    present: Gains,
    target: Gains,
    *,
    oscillating: bool,
    underway: bool = False,
    at_once: bool = False,
    anchor: Gains | None = None,
    kp_step: float = math.inf,
) -> Proposal | None:
    """The way from the gains in use toward the recommended `target`, if it is worth taking.

    A retune that is `underway` is finished for a third of the usual margin, and one `at_once` has no step limit
    or dwell. The step limit is counted from the `anchor`, if that allows more, and `kp_step` is a further one on kp.
    """
    margin = loop.guard.margin / (3 if underway else 1)
    ends = design.score([present, target])
    trouble, tolerated = _fault(design, ends, in_use=True), design.preference.excess(ends)[1] + PREFERENCE_LEEWAY

    def within(factor: float, kp_factor: float) -> Proposal | None:
        steps = _as_run(loop, _steps(design, present, anchor or present, target, factor, kp_factor))
        return first_of(*steps[:1]) or first_of(*steps)  # the first mostly does, and the rest are costly to score

    @cache
    def first_of(*steps: Gains) -> Proposal | None:
        scores = ends if steps == (target,) else design.score([present, *steps])
        excess = design.preference.excess(scores)
        for row, safe in enumerate(design.feasible(scores)[1:], start=1):
            better = excess[row] <= tolerated and _saving(design, scores, row) >= margin
            nearer = excess[0] > tolerated and excess[row] < excess[0]
            if safe and (trouble or better or nearer):
                why = trouble or ("outside the preference" if nearer else None)
                return Proposal(
                    steps[row - 1], _reason(design, scores, row, why), short_because=NEARER if row > 1 else None
                )
        return None

    if (whole := within(math.inf, math.inf)) is None:
        return None
    if (present.kp or present.ki) * target.kp < 0:
        return replace(whole, needs_person="they reverse the controller's action")
    if trouble == UNSTABLE or (oscillating and trouble) or at_once:
        return replace(whole, urgent=True)
    too_far = (
        f"no step of at most {min(loop.guard.max_step, kp_step):.3g} times the gains in use is both safe and better"
    )
    if step := within(loop.guard.max_step, kp_step):
        if step.gains == whole.gains:
            return step
        return replace(step, is_partial=True, short_because=_step_limit(loop, present, target, kp_step))
    return replace(whole, needs_person=too_far)


def _step_limit(loop: Loop, present: Gains, target: Gains, kp_step: float) -> str:
    most = loop.guard.max_step
    if kp_step < most and present.kp and not 1 / kp_step <= target.kp / present.kp <= kp_step:
        return f"a larger change would bump op by more than {loop.guard.max_bump:.0%} of its range"
    return f"one step may change the proportional and integral action by a factor of {most:g} at most"


def retreat(
    design: Design, loop: Loop, present: Gains, previous: Gains, why: str, *, oscillating: bool, fallback: bool = False
) -> Proposal | None:
    """The previous gains, or gentler ones than those in use where the previous are unsafe."""
    ms = design.score([present, previous])["ms"]
    # An oscillation shows the model to be too hopeful, so gains that it finds less robust are not to be trusted.
    # Nor are gains that are hardly gentler, which would oscillate too.
    helps = not oscillating or (ms[1] <= ms[0] and (fallback or _is_gentler(design, previous, present)))
    if ms[1] <= design.limits["ms"] and helps:
        return Proposal(previous, f"rollback: {why}", urgent=True, rollback=True, short_because=RETREAT)
    kp, ki, kd, _ = present
    ladder = [filtered(loop.controller, k * kp, k**2 * ki, k * kd) for k in (0.5, 0.35, 0.25, 0.7, 0.1)]
    for gentler in _as_run(loop, ladder):
        if design.score(gentler)["ms"][0] <= design.limits["ms"]:
            reason = f"detuned: {why}, and the previous gains would be unsafe too"
            return Proposal(gentler, reason, urgent=True, rollback=True, short_because=RETREAT)
    return None


def _is_gentler(design: Design, gains: Gains, than: Gains) -> bool:
    """Whether the controller's gain is clearly lower where the loop would oscillate."""
    s = 1.5j / reduce(design.model, design.controller).delay
    ours, theirs = (abs(kp + ki / s + kd * s / (tf * s + 1)) for kp, ki, kd, tf in (gains, than))
    return ours < 0.65 * theirs


def fall_back(design: Design, loop: Loop, present: Gains, trusted: Gains, why: str) -> Proposal | None:
    """The gains that a person last chose, or else gentler ones than those in use, for a plant that is not known."""
    found = retreat(design, loop, present, trusted, why, oscillating=True, fallback=True)
    if found is None:
        return None
    chosen = "back to the gains that a person chose" if found.gains == trusted else "detuned"
    return replace(found, reason=f"{chosen}, since {why}", is_fallback=True)


def _as_run(loop: Loop, tunings: list[Gains]) -> list[Gains]:
    """Those that the device can take, rounded as it will round them."""
    kept = []
    for gains in tunings:
        with suppress(RefusalError):
            kept.append(loop.rounded(gains))
    return kept


def _steps(design: Design, present: Gains, anchor: Gains, target: Gains, most: float, kp_most: float) -> list[Gains]:
    """Tunings near `target` whose kp and ki are within a factor `most` of those in use, the nearest first."""
    old, new, earlier = (abs(np.array(gains[:3])) for gains in (present, target, anchor))
    bounded = (old > 0) & (new > 0) & [True, True, False]
    low, high = np.where(bounded, old / most, 0), np.where(bounded, np.maximum(old, earlier), math.inf) * most
    if bounded[0]:
        low[0], high[0] = max(low[0], old[0] / kp_most), min(high[0], old[0] * kp_most)
    nearest = new.clip(low, high)
    nearest[2] *= nearest[0] / new[0]  # keeps the derivative time
    slower = [(nearest * [p, i, p]).clip(low, high) for p in (1, 0.95, 0.8, 0.6) for i in (1, 0.7, 0.5, 0.3)]
    return [filtered(design.controller, *np.copysign(row, target.kp).tolist()) for row in slower]


def _saving(design: Design, scores: dict[str, np.ndarray], row: int) -> float:
    """The mean share by which a row's objectives lie below the first row's. Ms is a limit here, not a merit."""
    falls = []
    for name in design.goal.objectives:
        old, new = scores[name][[0, row]].tolist()
        if name == "error" and design.overshoot_ceiling:  # or gains that overshoot would never be worth replacing
            excess = (scores["overshoot"][[0, row]] - design.overshoot_ceiling - OVERSHOOT_LEEWAY).clip(min=0)
            old, new = (np.array([old, new]) * (1 + OVERSHOOT_PRICE * excess)).tolist()
        whole = max(old, new, SLIGHT_OVERSHOOT if name == "overshoot" else 1e-300)
        falls += [] if name == "ms" else [(old - new) / whole if whole < math.inf else float(new < old)]
    return sum(falls) / len(falls)


def _reason(design: Design, scores: dict[str, np.ndarray], row: int, trouble: str | None) -> str:
    if trouble:
        return f"the gains in use are {trouble}; these have Ms {scores['ms'][row]:.2f}"
    names = dict.fromkeys([*design.goal.objectives, *["overshoot"] * bool(design.overshoot_ceiling), "ms"])
    return ", ".join(f"{spelt(name)} {scores[name][0]:.3g} to {scores[name][row]:.3g}" for name in names)
