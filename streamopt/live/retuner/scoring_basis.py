"""What a live loop's gains are scored on: its models, and its controller, actuator and sensor as measured."""

import math
from collections.abc import Sequence
from dataclasses import replace

from streamopt.live.loopfile import Loop
from streamopt.tuning.controller import Gains
from streamopt.tuning.design import Design
from streamopt.tuning.front import front_message, solve
from streamopt.tuning.health.controller import MeasuredController
from streamopt.tuning.identify.uncertainty import Estimate, scaled
from streamopt.tuning.preference import Preference
from streamopt.tuning.reduction import reduce

USUAL_MOVE = 0.1  # of op's range: the step that a slow actuator is scored on, until set-point moves have been seen


def design_for(
    loop: Loop,
    estimates: Sequence[Estimate],
    preference: Preference,
    *,
    measured: MeasuredController,
    noise_limit: float | None,
    sp_range: float,
    op_range: float,
) -> Design:
    """The design for the first of the `estimates`, whose limits hold on all of them."""
    models = [scaled(model, later=measured.lag) for each in estimates for model in (each.model, *each.variants)]
    controller, goal, (p, i, d) = loop.controller, loop.goal, measured.scale
    if noise_limit:
        goal = replace(goal, limits={"noise_gain": noise_limit, **goal.limits})
    if math.isnan(d) and controller.structure == "pid":  # a term whose strength is unknown is left out
        controller = replace(controller, structure="pi")
    if rate := controller.rate_limit or estimates[0].rate:
        controller = replace(controller, rate_limit=rate)
        plant = reduce(models[0], controller)
        reach = op_range * abs(plant.gain)  # the move of pv that all of op's range would hold
        usual = USUAL_MOVE * reach * min(1.0, 8 * plant.delay / (plant.lag or plant.delay))
        step = goal.step or min(sp_range or usual, 0.4 * op_range * abs(models[0].gain)) or 1.0
        # Its integral winds up while it travels, and it cannot meet loads quickly anyway.
        goal = replace(goal, step=step, focus="setpoint" if goal.focus == "balanced" else goal.focus)
    scale = p, (p if math.isnan(i) else i), (p if math.isnan(d) else d)
    return Design(models[0], controller, goal, tuple(models[1:]), preference, scale)


def recommended(design: Design) -> Gains | None:
    """The recommendation of a search of its own."""
    front = front_message(design, solve(design)[0], loop="", seq=0, converged=True)
    return Gains(*(front["points"][front["recommended"]][key] for key in Gains._fields)) if front["points"] else None
