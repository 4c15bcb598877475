"""How far new gains make op jump, in controllers that do not take them smoothly."""

import math

from streamopt.live.loopfile import Loop
from streamopt.tuning.controller import Gains


def _limits(loop: Loop) -> tuple[float, float]:
    return loop.controller.output or (0.0, loop.convention.full_scale or 1.0)


def bump(loop: Loop, present: Gains, new: Gains, op: float) -> float:
    """The jump that the change would cause at this op, as a share of op's range."""
    (low, high), kind = _limits(loop), loop.convention.form.bump
    if kind is None or math.isnan(op) or not low < op < high:
        return 0.0
    if kind == "reset":
        return (op - low) / (high - low)
    return abs(op - (low + high) / 2) * abs(new.kp / present.kp - 1) / (high - low)


def largest_kp_step(loop: Loop, op: float) -> float:
    """The factor on kp whose bump stays within the limit, with a little to spare, since op moves meanwhile."""
    low, high = _limits(loop)
    if loop.convention.form.bump != "band" or math.isnan(op):
        return math.inf
    return 1 + 0.85 * loop.guard.max_bump / (abs(op - (low + high) / 2) / (high - low) + 1e-9)
