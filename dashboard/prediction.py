"""What a loop's model foretells, worked out from its messages."""

import math
from collections.abc import Sequence

import numpy as np

from streamopt.errors import InputError
from streamopt.tuning.controller import Controller
from streamopt.tuning.design import Design
from streamopt.tuning.goal import Goal
from streamopt.tuning.model import Model

from .charts import GAP
from .messages import Front, Plant, Sample, Status

FEWEST, USUAL = 20, 200  # samples that a model is compared with
SPAN = 6  # or this many times its lags and delay, if that is longer: older data may be of another plant


def model_of(plant: Plant) -> Model:
    return Model(plant.num, plant.den, plant.delay)


def design_of(front: Front, status: Status) -> Design:
    """The design on which the service scores gains."""
    try:
        controller, goal = Controller(**status.controller or {}), Goal(**status.goal or {})
    except (TypeError, AttributeError):
        raise InputError("the status does not describe the controller") from None
    return Design(model_of(front.model), controller, goal, tuple(map(model_of, status.variants)), scale=status.scale)


def replayed(model: Model, samples: Sequence[Sample]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """t, pv and the model's pv over the latest unbroken samples. Only the level and the initial state are fitted."""
    from scipy.signal import lsim

    rows = np.array(samples, dtype=float).reshape(-1, 4)
    rows = rows[np.isfinite(rows[:, 2:]).all(axis=1)]
    if len(rows) >= FEWEST:
        steps = np.diff(rows[:, 0])
        rows = rows[np.flatnonzero((steps > GAP * np.median(steps)) | (steps <= 0)).max(initial=-1) + 1 :]
    if len(rows) < FEWEST:
        raise InputError("there is too little unbroken telemetry so far")
    span = SPAN * (model.delay + (1 / abs(model.poles[model.poles != 0])).sum())
    t, _, pv, op = rows[-max(USUAL, (rows[:, 0] > rows[-1, 0] - span).sum()) :].T
    grid = np.linspace(0, t[-1] - t[0], len(t))
    if model.poles.real.max(initial=0) * grid[-1] > math.log(1e4):
        raise InputError("the plant is unstable without its controller, so its model cannot be run alone")
    held = op[np.searchsorted(t - t[0], grid + 1e-6 * grid[1], side="right") - 1] - op[0]
    forced, bias = (lsim((model.num, model.den), u, grid, interp=False)[1] for u in (held, np.ones(len(t))))
    forced = np.interp(t - t[0] - model.delay, grid, forced)
    modes = np.exp(np.outer(t - t[0], model.poles))
    free = np.column_stack([np.ones(len(t)), np.interp(t - t[0], grid, bias), modes.real, modes.imag])
    return t, pv, forced + free @ np.linalg.lstsq(free, pv - forced, rcond=1e-9)[0]
