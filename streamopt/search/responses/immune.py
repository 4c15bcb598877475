"""An approximation of the response of Immune-GDE3 (Martínez-Peñaloza and Mezura-Montes 2018).

It was built without the paper, from the idea of clonal selection: every step and number is ours.
"""

import numpy as np

from streamopt.search.operators.survival import by_rank_and_crowding, stepwise
from streamopt.search.operators.variation import polynomial
from streamopt.search.population import Population
from streamopt.search.run import Run

SHARE = 0.2  # of the members that are cloned, and of the places given to random points
CLONES = 5


class ClonalSelection:
    """Clone the best members, mutate the worse of them more, keep the best of all, and add random points."""

    def respond(self, population: Population, run: Run) -> Population:
        count = max(1, round(SHARE * run.size))
        members = run.evaluate(population.x)
        members = members[by_rank_and_crowding(members, run.size)[0]]
        least = 1 / members.x.shape[1]
        rates = np.linspace(least, max(least, 0.5), count)
        clones = [
            polynomial(np.tile(x, (CLONES, 1)), run, rate=rate, eta=10)
            for x, rate in zip(members.x, rates, strict=False)
        ]
        # A change may cost two generations' evaluations, so the random points and the search displace the last clones.
        pool = members + run.evaluate(np.vstack(clones)[: max(1, min(run.size, run.spare) - count)])
        return stepwise(pool, run.size - count) + run.evaluate(run.uniform(count))
