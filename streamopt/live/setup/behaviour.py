"""What the movements of signals say of their roles."""

from statistics import median

import numpy as np

from streamopt.live.setup.heard import Series

FEWEST = 15  # steps, below which four coefficients fit almost anything
EXPLAINED = 0.8  # of the variance of op's steps


def _columns(series: Series) -> np.ndarray:
    return np.array([row for row in series.live if isinstance(row[1], float)]).reshape(-1, 2).T


def reaction(pv: Series, op: Series) -> int:
    """1 if op falls at once when pv rises, as a heater's PID makes it; -1 if it rises; 0 if they are not so tied."""
    if min(len(pv.live), len(op.live)) <= FEWEST:
        return 0
    (t, y), (op_t, u) = _columns(pv), _columns(op)
    if min(len(y), len(u)) <= FEWEST:
        return 0
    if len(y) != len(u) or (t != op_t).any():
        u = u[np.abs(t[:, None] - op_t).argmin(axis=1)]
    dy, du = np.diff(y), np.diff(u)[1:]
    usual = (du != 0) & (np.abs(du) <= 5 * np.quantile(np.abs(du), 0.75))  # not saturated, and no step of sp
    if usual.sum() < max(FEWEST, len(du) / 3):
        return 0
    terms = np.column_stack([dy[1:], dy[:-1], y[2:] - y.mean(), np.ones(len(du))])[usual]
    du = du[usual]
    fit = np.linalg.lstsq(terms, du, rcond=None)[0]
    left = np.var(du - terms @ fit)
    without_steps = np.var(du - terms[:, 2:] @ np.linalg.lstsq(terms[:, 2:], du, rcond=None)[0])
    if without_steps <= 1e-9 * np.mean(du**2) or left > (1 - EXPLAINED) * without_steps:
        return 0
    return -int(np.sign(fit[0] + fit[1]))


def follows(pv: Series, sp: Series) -> bool:
    """Whether sp mostly stands still, at a level that pv keeps near."""
    levels, readings = sp.numbers, pv.numbers
    if not levels or not readings or not levels[-1] or len(set(levels)) > 1 + len(levels) // 10:
        return False
    return min(abs(median(readings[-10:]) - level) / abs(levels[-1]) for level in set(levels)) < 0.1
