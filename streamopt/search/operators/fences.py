"""Keeping children inside constraints that are nearly flat, so that the search can slide along them."""

import numpy as np

from streamopt.search.population import Array

FLAT = 0.1  # the most of a constraint's variation that a plane may leave unexplained
MARGIN = 1.05  # of the way back to a plane


def slopes(steps: Array, rises: Array) -> Array:
    """The gradient (c, n) of each constraint, from what `steps` (k, n) did to them (k, c); 0 unless a plane fits."""
    known = np.isfinite(rises).all(axis=1)
    steps, rises = steps[known], rises[known]
    if len(steps) < 2 * steps.shape[1]:
        return np.zeros((rises.shape[1], steps.shape[1]))
    lengths = np.linalg.norm(steps, axis=1, keepdims=True) + 1e-12  # or the few long steps would decide
    steps, rises = steps / lengths, (rises / lengths).clip(-1e100, 1e100)
    fit = np.linalg.solve(steps.T @ steps + 1e-6 * np.eye(steps.shape[1]), steps.T @ rises)
    is_flat = ((steps @ fit - rises) ** 2).sum(axis=0) < FLAT * (rises**2).sum(axis=0)
    return (fit * is_flat).T


def pulled_in(steps: Array, g: Array, gradients: Array) -> Array:
    """What to add to `steps` from points with the constraint values g, so that they end on the feasible side."""
    pull = np.zeros_like(steps)
    for values, gradient in zip(g.T, gradients, strict=True):
        if (square := gradient @ gradient) > 1e-200:
            excess = np.where(np.isfinite(values), values + (steps + pull) @ gradient, 0).clip(min=0)
            pull -= np.outer(MARGIN * excess / square, gradient)
    return pull
