"""From a search's decision vectors to the front message, with one recommended tuning."""

import math
from typing import Any

import moocore
import numpy as np
from numpy.typing import ArrayLike

from streamopt.search import Tracker
from streamopt.tuning import rules
from streamopt.tuning.design import LOW_OVERSHOOT, Design, Scores, pid_problem
from streamopt.tuning.goal import spelt

_MOST_GENERATIONS = 200
_MS_PRICE = 1.75  # a rise in Ms of 1 % must buy a fall of this many percent in the other objectives
_USUAL_MS = 1.6
_WORST_CASE_PRICE, _WORST_CASE_MS = 0.35, 1.77  # the same two, where Ms already allows for the model's error


def solve(design: Design, *, algorithm: str | None = None, seed: int = 0) -> tuple[np.ndarray, bool]:
    """The decision vectors of the front, or the nearest misses, and whether the search has converged."""
    options: dict[str, Any] = {} if algorithm is None else {"algorithm": algorithm}
    tracker = Tracker(pid_problem(), seed=seed, **options)
    for _ in range(_MOST_GENERATIONS):
        front = tracker.step(design)
        if tracker.converged:
            break
    return front.x if len(front) else tracker.members, tracker.converged


def front_message(
    design: Design,
    x: ArrayLike,
    *,
    loop: str,
    seq: int,
    converged: bool,
    model_id: int = 0,
    fit: float | None = None,
    overshoot: float | None = None,
    why: str | None = None,
) -> dict[str, Any]:
    """The `front` message: the feasible, non-dominated points of `x` as scored on `design`, by first objective.

    Under a preference they are those inside it, or else the one nearest to it. Points with more than `overshoot` are
    left out. `why` replaces the usual reason for the recommendation.
    """
    gains = np.array(sorted(set(map(tuple, design.gains(x).tolist())))).reshape(-1, 4)
    scores = design.needed(gains)
    values = np.column_stack([scores[name] for name in design.goal.objectives])
    rows = np.flatnonzero(design.feasible(scores) & (scores["overshoot"] <= (overshoot or math.inf)))
    excess = design.preference.excess(scores)[rows]
    met = bool((excess == 0).any())
    if rows.size:
        rows = rows[excess == excess.min()]
        rows = rows[moocore.is_nondominated(values[rows])]
        rows = rows[np.lexsort(values[rows].T[::-1])]
    model, best = design.model, None
    if rows.size:
        best = _recommend(design, values[rows], {name: column[rows] for name, column in scores.items()})
    return {
        "v": 1,
        "loop": loop,
        "seq": int(seq),
        "converged": bool(converged),
        "model": {
            "id": int(model_id),
            "num": list(model.num),
            "den": list(model.den),
            "delay": model.delay,
            "fit": float(fit) if fit is not None and math.isfinite(fit) else None,
        },
        "objectives": list(design.goal.objectives),
        "points": [
            {"kp": kp, "ki": ki, "kd": kd, "tf": tf, "ms": ms, "objectives": objectives}
            for kp, ki, kd, tf, ms, *objectives in np.column_stack([gains, scores["ms"], values])[rows].tolist()
        ],
        "recommended": best,
        **(
            {"why": why or _why(design, float(scores["overshoot"][rows[best]]))}
            if best is not None and design.goal.focus
            else {}
        ),
        **({"preference": design.preference.as_message() | {"met": met}} if design.preference else {}),
    }


def why_empty(design: Design) -> str:
    """Why a front has no points, and what to do about it."""
    low, high = design.box
    spread = np.random.default_rng(0).uniform(low, high, (400, len(low)))
    scores = design.score(design.gains(np.vstack([design.guesses, spread])))
    stable = np.isfinite(scores["ms"])
    if not stable.any():
        return f"no stabilising gains: {_why_unstable(design)}"
    if design.feasible(scores).any():
        return "the search has not yet found the gains that meet the limits; give it more generations"
    if design.experiment.slew_time == math.inf:
        return (
            f"the output range cannot hold a set-point step of {design.goal.step:g}; "
            "use a smaller step, or check the output range and the operating point"
        )
    for name, limit in design.limits.items():
        if (best := scores[name].min()) > limit:
            return f"no gains keep {spelt(name)} within {limit:g}: the lowest found is {best:.3g}; raise that limit"
    settled = scores["unsettled"] <= 0
    if not settled.any() or not design.limits:
        remedy = "lengthen the horizon" if design.goal.horizon else "check the model, or widen the gain bounds"
        return f"no stable gains let the response settle in time; {remedy}"
    excess = np.where(settled, design.violations(scores).clip(min=0).sum(axis=1), math.inf)
    wanted = " and ".join(f"{spelt(name)} within {limit:g}" for name, limit in design.limits.items())
    nearest = " and ".join(f"{spelt(name)} {scores[name][excess.argmin()]:.3g}" for name in design.limits)
    return f"no gains that settle keep {wanted}: the nearest found has {nearest}; raise a limit"


def _why_unstable(design: Design) -> str:
    reference = rules.reference(design.model, design.controller)
    structure = design.controller.structure.upper()
    if reference is None:
        remedy = "sample faster" if structure == "PID" else "use a PID"
        return f"no {structure} tuning found stabilises this model; check the model, or {remedy}"
    if reference.kp * design.direction < 0:
        return (
            "none within the bounds stabilise this model, which needs gains of the opposite sign; "
            "check the model, or set the direction"
        )
    if design.variants and np.isinf(design.score(reference)["ms"][0]):
        return "none found stabilise every plausible model; run a larger set-point or output step to narrow them"
    return f"none within the bounds stabilise this model; widen them to include parallel kp = {reference.kp:.3g}"


def _recommend(design: Design, values: np.ndarray, scores: Scores) -> int:
    """The knee, among the points of usual robustness if there are any.

    Against Ms it is where more speed stops paying for the robustness it costs; otherwise it is the point nearest
    the ideal, with each objective scaled by its range. An Ms that is the worst over variants needs less in reserve.
    """
    ms = scores["ms"]
    price, usual_ms = (_WORST_CASE_PRICE, _WORST_CASE_MS) if design.variants else (_MS_PRICE, _USUAL_MS)
    if "ms" in design.goal.objectives:
        others = np.delete(values, design.goal.objectives.index("ms"), axis=1)
        cost = np.log(others + 0.01 * np.median(others, axis=0) + 1e-300).mean(axis=1) + price * np.log(ms)
    else:
        cost = np.linalg.norm((values - values.min(axis=0)) / (np.ptp(values, axis=0) + 1e-300), axis=1)
    usual = ms <= usual_ms
    cost = np.where(usual, cost, cost + 100)
    if design.goal.focus and "error" in design.goal.objectives:
        cost += 1000 * _beaten_by_rule(design, scores)
    return int(np.argmin(cost))


def _beaten_by_rule(design: Design, scores: Scores) -> np.ndarray:
    """Which points have more error than a rule that keeps the limits and does not overshoot more."""
    model, controller = design.model, design.controller
    theirs = design.score(
        np.divide([rules.simc(model, controller), rules.amigo(model, controller)], (*design.scale, 1))
    )
    error, overshoot = (theirs[name][design.feasible(theirs), None] for name in ("error", "overshoot"))
    return np.asarray(((error < scores["error"]) & (overshoot <= np.maximum(scores["overshoot"], 10))).any(axis=0))


def _why(design: Design, overshoot: float) -> str:
    """One sentence on the choice of the recommendation."""
    goal, ceiling = design.goal, design.overshoot_ceiling
    if design.preference or "error" not in goal.objectives:
        return "It is the knee of the front, where more of one objective stops paying for the others."
    aim = {"setpoint": "set-point steps", "load": "loads"}.get(goal.focus or "", "set-point steps and loads")
    choice = f"It is as fast on {aim} as is worth the loss of robustness"
    if overshoot <= 10 or "overshoot" in goal.limits:
        kept = ceiling == LOW_OVERSHOOT or "overshoot" in goal.limits
        return choice + (f", with overshoot kept to {goal.limits.get('overshoot', 10):.2g} %." if kept else ".")
    if goal.focus == "load":
        return f"{choice}; the focus on loads accepts {overshoot:.0f} % overshoot."
    if ceiling is None:
        return f"{choice}; on a plant that does not settle by itself, integral action always overshoots."
    remedy = "a limit on overshoot" if goal.focus == "setpoint" else "the setpoint focus"
    return f"{choice}; less than {overshoot:.0f} % overshoot would cost too much error, though {remedy} gives it."
