"""The two baseline responses: keep every member, or replace every member."""

from streamopt.search.population import Array, Population
from streamopt.search.run import Run


class Keep:
    """Only re-evaluate the members."""

    def respond(self, population: Population, run: Run) -> Array:
        return population.x


class Restart:
    """Replace every member by a random point."""

    def respond(self, population: Population, run: Run) -> Array:
        return run.uniform(len(population))
