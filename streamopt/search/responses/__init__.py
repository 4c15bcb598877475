"""The responses, which make a new population after a change of environment.

Each fits `run.Response`, and gets its name in `algorithms`. Those exported here return a row for each member, in order.
"""

from streamopt.search.responses.baselines import Keep, Restart
from streamopt.search.responses.diversity import MDI, RDI, SADI, severity, some
from streamopt.search.responses.prediction import FD, FPS, LPS, MEMORY, ORDER, PPS, Forecaster, Kalman

__all__ = [
    "FD",
    "FPS",
    "LPS",
    "MDI",
    "MEMORY",
    "ORDER",
    "PPS",
    "RDI",
    "SADI",
    "Forecaster",
    "Kalman",
    "Keep",
    "Restart",
    "severity",
    "some",
]
