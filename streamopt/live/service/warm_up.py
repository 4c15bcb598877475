"""A fixed piece of every kind of live work. It compiles the kernels, and shows whether two machines agree."""

import asyncio
import hashlib
import platform
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from streamopt.live.guard.choice import appraise
from streamopt.live.loopfile import Loop
from streamopt.live.publisher import Publisher
from streamopt.live.retuner.front_search import FrontSearch
from streamopt.live.retuner.jobs import Jobs
from streamopt.tuning.design import Design
from streamopt.tuning.health import Health, diagnose
from streamopt.tuning.identify import identify
from streamopt.tuning.identify.actuator import slewed
from streamopt.tuning.identify.record import make_record
from streamopt.tuning.identify.uncertainty import Estimate
from streamopt.tuning.model import Model

_LOOP = 'name = "warm-up"\n[controller]\nkp = 0.5\nki = 0.05\nsample_time = 1.0\n[search]\npopulation = 40'


@cache
def versions() -> dict[str, str]:
    packages = ("streamopt", "numpy", "scipy", "numba", "moocore")
    return {"Python": ".".join(platform.python_version_tuple()[:2])} | {name: version(name) for name in packages}


@cache
def warm_up() -> str:
    """A digest of every digit of the results."""
    return hashlib.sha256(repr([_fit(), _diagnose(), asyncio.run(_search())]).encode()).hexdigest()


def _fit() -> list[Any]:
    t = np.arange(80.0)
    pv = 1 - np.exp(-np.maximum(t - 13, 0) / 8) + np.random.default_rng(0).normal(0, 0.01, len(t))
    op = 1.0 * (t >= 10)
    return [identify(t, op, pv).model, slewed(make_record(t, op, t, pv), 0.2).op.tolist()]


def _diagnose() -> Health:
    """A sticking valve's limit cycle, which takes every check."""
    t = np.arange(600.0)
    op, pv = 50 + abs(t % 60 - 30) / 7, np.sign((t + 58) % 60 - 30) + np.random.default_rng(0).normal(0, 0.05, len(t))
    return diagnose(t, op, pv, 0 * t, output=(0, 100))


async def _search() -> list[Any]:
    loop, found = Loop.parse(_LOOP), []
    fronts = FrontSearch(loop, Publisher(lambda _, message: found.append(message)), {}, Jobs(), patience=11)
    for model_id, gain in enumerate((1.0, 2.0, 1.5)):
        model, variant = (Model((gain,), (16.0, 10.0, 1.0), delay) for delay in (3.0, 3.5))
        design = Design(model, loop.controller, loop.goal, (variant,))
        found.append(appraise(design, loop.gains, await fronts.follow(design, Estimate(model), model_id)))
    return found
