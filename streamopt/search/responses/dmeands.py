"""The responses of D-MEANDS and of the algorithms that it is compared with (Lafetá, Martins and Oliveira 2024)."""

from dataclasses import dataclass, field

import numpy as np

from streamopt.search.operators.survival import by_rank_and_crowding
from streamopt.search.operators.variation import gaussian
from streamopt.search.population import Array, Population
from streamopt.search.responses.baselines import Keep
from streamopt.search.responses.diversity import MDI, RDI, severity
from streamopt.search.run import Response, Run


@dataclass
class Leading:
    """Apply a response to the first `run.size` members, made up by random points if there are fewer."""

    response: Response = field(default_factory=Keep)

    def respond(self, population: Population, run: Run) -> Array:
        answer = self.response.respond(population[np.arange(min(len(population), run.size))], run)
        x = answer.x if isinstance(answer, Population) else answer
        return np.vstack([x, run.uniform(run.size - len(x))])


class ReplaceWorst:
    """Replace by random points the fifth that was worst before the change, by front and then crowding (section 4.1)."""

    def respond(self, population: Population, run: Run) -> Array:
        count = round(0.2 * len(population))
        kept, _ = by_rank_and_crowding(population, len(population) - count)
        return np.vstack([population.x[kept], run.uniform(count)])


class Memory:
    """An approximation of MS-MOEA's response: a fifth are mutated members of the front, and the rest random."""

    def respond(self, population: Population, run: Run) -> Array:
        best = population.best()
        x = population.x[run.rng.choice(best if len(best) else len(population), round(0.2 * run.size))]
        x = gaussian(x, run, rate=0.1 if run.binary else 1.0, sigma=0.1)
        return np.vstack([x, run.uniform(run.size - len(x))])


class DDIS:
    """An approximation of Liu et al. 2020: MDI after a mild change, as on bits always, and otherwise RDI."""

    def respond(self, population: Population, run: Run) -> Array:
        mild = run.binary or severity(population, run) < 0.1
        return Leading(MDI() if mild else RDI(0.5)).respond(population, run)
