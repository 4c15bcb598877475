"""Points given directly by their objectives, for tests of the search's parts."""

import numpy as np

from streamopt.search import Problem, Run


def identity(size, m=2, bound=100.0, **options):
    """A run in which a point's objectives are its variables."""
    run = Run(Problem(lambda x, _: x, [-bound] * m, [bound] * m, **options), size, np.random.default_rng(1))
    run.lower, run.upper = np.full(m, -bound), np.full(m, bound)
    return run


def simplex(seed, count, m):
    return np.random.default_rng(seed).dirichlet(np.ones(m), count)
