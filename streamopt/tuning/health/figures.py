"""Figures that need no model."""

import numpy as np

from streamopt.tuning.health.trend import Trend

NAMES = ("error_sd", "travel_per_hour", "reversals_per_hour", "harris", "saturated_share", "manual_share", "noise")
DELAY = 5  # samples. Routine data seldom show the true delay, so the Harris index assumes this one
_ORDER = 20


def figures(trend: Trend, saturated: np.ndarray, manual: np.ndarray) -> dict[str, float | None]:
    moves = np.diff(trend.op)[~trend.gaps]
    hours = np.diff(trend.t)[~trend.gaps].sum() / 3600
    error = trend.error if manual.mean() > 0.9 else trend.error[~manual]
    values = (
        error.std(),
        np.abs(moves).sum() / hours,
        np.count_nonzero(np.diff(np.sign(moves[moves != 0]))) / hours,
        harris(trend.error[~manual]),
        trend.weights[saturated].sum(),
        trend.weights[manual].sum(),
        trend.noise,
    )
    return {name: float(f"{x:.4g}") if np.isfinite(x) else None for name, x in zip(NAMES, values, strict=True)}


def harris(error: np.ndarray) -> float:
    """The share of the error's variance that no controller could remove: 1 at best, and NaN if unknown."""
    if len(error) < 5 * _ORDER or not error.std() > 0:
        return np.nan
    x, lags = (error - error.mean()) / error.std(), np.arange(_ORDER)
    r = np.array([x[k:] @ x[: len(x) - k] for k in range(_ORDER + DELAY)]) / len(x)
    ahead = r[DELAY:]
    foreseen = ahead @ np.linalg.solve(r[np.abs(lags[:, None] - lags)] + 1e-9 * np.eye(_ORDER), ahead)
    return float(np.clip(1 - foreseen, 0, 1))
