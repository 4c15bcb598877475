"""Following a Pareto front, one generation at a time."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamopt.errors import InputError
from streamopt.search.algorithms import Algorithm, build
from streamopt.search.convergence import Convergence
from streamopt.search.options import check
from streamopt.search.population import Array, Front, Population
from streamopt.search.preference import Sphere
from streamopt.search.preference.handlers import Penalty, checked_handler, unpenalised
from streamopt.search.preference.state import PreferenceState
from streamopt.search.problem import Problem, as_problem
from streamopt.search.run import Run
from streamopt.search.sentries import disturbance


class Tracker:
    """Follows the front of `problem` as its environment changes.

    `algorithm` is a name, by default "srs-plus", or a pair (optimizer, response) of names or objects. The sentries
    signal a change when their values move by more than `threshold` of the population's range; raise it, at any time,
    if the objectives are noisy. The same `seed` gives the same run.

    A `preference` draws the search into a sphere by the `handler` "penalty", "death" or "restrict". Both may be set
    between steps. Fronts then hold the feasible points inside it, or else the nearest one.
    """

    _threshold: float

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm | None = None,
        population: int = 100,
        seed: int | None = None,
        *,
        threshold: float = 1e-5,
        preference: Sphere | None = None,
        handler: str = "penalty",
    ) -> None:
        problem = as_problem(problem)
        check(population=population, seed=0 if seed is None else seed)
        self.problem = problem
        self.threshold = threshold
        self.generation = 0
        self.changes = 0
        self._optimizer, self._response = build(algorithm)
        self._run = Run(problem, int(population), np.random.default_rng(seed))
        self._population: Population | None = None
        self._kept = np.empty(0)  # restored members, until they are evaluated
        self._convergence = Convergence()
        self._penalty: Penalty | None = None  # what the population's values have been through
        self.preference = preference
        self.handler = handler

    @property
    def threshold(self) -> float:
        return self._threshold

    @threshold.setter
    def threshold(self, share: float) -> None:
        if not isinstance(share, Real) or not float(share) >= 0:
            raise InputError(f"threshold must be 0 or more, not {share!r}.")
        self._threshold = float(share)

    @property
    def preference(self) -> Sphere | None:
        """The wanted part of the front. A sphere that is set here stays put; one from `bootstrap` follows the front."""
        return self._preference.sphere if self._preference else None

    @preference.setter
    def preference(self, sphere: Sphere | None) -> None:
        if sphere is not None and not isinstance(sphere, Sphere):
            raise InputError(f"preference must be a Sphere(centre, radius) or None, not {sphere!r}.")
        if sphere is not None and self._population is not None:
            sphere.excess(self._population.f)  # a wrong number of objectives is refused before anything changes
        self._preference = None if sphere is None else PreferenceState(sphere)
        self.wake()

    @property
    def handler(self) -> str:
        return self._handler

    @handler.setter
    def handler(self, name: str) -> None:
        self._handler = checked_handler(name)

    @property
    def preference_met(self) -> bool:
        """Whether a feasible member lies inside the preference; true if there is no preference."""
        if self._preference is None or self._population is None:
            return self._preference is None
        return self._preference.met(self._true(self._population))

    @property
    def preference_moved(self) -> bool:
        """Whether the bootstrapped point has left the front, so that the nearest stands in until someone chooses."""
        return bool(self._preference and self._preference.moved)

    def bootstrap(self, x: ArrayLike, radius: float, scale: ArrayLike | None = None) -> None:
        """Prefer the surroundings of x, a row of the last `front.x`, and reposition the sphere after each change."""
        if self._population is None:
            raise InputError("There is no front to choose from yet. Call step, then give a row of front.x.")
        true = self._true(self._population)
        rows = [row for row in np.flatnonzero(true.violation == 0) if np.array_equal(true.x[row], x)]
        if not rows:
            raise InputError(f"x must be a row of the last front.x, not {x!r}.")
        self._preference = PreferenceState(Sphere(true.f[rows[0]], radius, scale), anchor=true.x[rows[0]].copy())
        self.wake()

    @property
    def evaluations(self) -> int:
        """Points evaluated so far, sentries included."""
        return self._run.evaluations

    @property
    def members(self) -> Array:
        """The population's points (k, n), feasible or not."""
        return (self._kept if self._population is None else self._population.x).copy()

    @property
    def converged(self) -> bool:
        """Whether the front has stopped improving since the last change or `wake`."""
        return self._convergence.reached

    @property
    def shares(self) -> dict[str, float]:
        """Each response's share of the answer to the last change; empty unless the response is a pool."""
        return dict(getattr(self._response, "shares", {}))

    def wake(self) -> None:
        """Judge convergence afresh, which gives the sentries time to find a change in only part of the front."""
        self._convergence = Convergence()

    def save(self) -> dict[str, Any]:
        """What `restore` needs to carry on after a restart, as plain JSON values."""
        saved = {
            "v": 1,
            "x": self.members.tolist(),
            "generation": self.generation,
            "changes": self.changes,
            "evaluations": self.evaluations,
            "shares": self.shares,
        }
        return saved | ({"preference": self._preference.save(self._handler)} if self._preference else {})

    def restore(self, saved: dict[str, Any]) -> None:
        """Start from a saved tracker's members, counts and preference, and the shares of SRS.

        Predictors gather their history anew. If `saved` cannot be read, nothing changes.
        """
        if isinstance(saved, dict) and saved.get("v", 1) != 1:
            raise InputError(f"This saved tracker has version {saved['v']!r}, not 1. Upgrade streamopt.")
        try:
            kept, shares = np.array(saved["x"], dtype=float), dict(saved["shares"])
            counts = [int(saved[key]) for key in ("generation", "changes", "evaluations")]
            state, handler = self._preference, self._handler
            if stored := saved.get("preference"):
                state, handler = PreferenceState.restored(stored), checked_handler(stored["handler"])
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"This is not a saved tracker ({error!r}). Give what `save` returned.") from None
        self._population, self._kept, self._preference, self._handler = None, kept, state, handler
        self.generation, self.changes, self._run.evaluations = counts
        if hasattr(self._response, "resume"):
            self._response.resume(self.changes, shares)
        self.wake()

    def step(self, env: Any = None) -> Front:
        """Run one generation under `env`, and return the front."""
        run, population = self._run, self._population
        run._env = env
        if population is None:
            population = self._sample(env)
        elif self._disturbance(population) > self._threshold:
            population = self._respond(population, env)
        elif population.violation.min() == np.inf:
            population = self._sample(env)  # no member has finite values, and no sentry could see a change
        else:
            population = self._advance(population)
        self._population = population
        self.generation += 1
        if self._preference is None:
            front = population.front()
            self._convergence.observe(front, population.violation)
            return front
        true = self._true(population)
        front, progress = self._preference.view(true)
        self._convergence.observe(*progress)
        if self.converged and self._preference.place(true, front, run):
            self.wake()
        return front

    def _true(self, population: Population) -> Population:
        return population if self._penalty is None else unpenalised(population)

    def _disturbance(self, population: Population) -> float:
        run = self._run
        if self._penalty is None:
            return disturbance(population, run)
        with run._unpenalised():  # a penalty would magnify noise
            shift = disturbance(unpenalised(population), run)
        run.sentries = run.sentries[0], self._penalty.apply(run.sentries[1])
        return shift

    def _next_penalty(self, population: Population) -> Penalty | None:
        return self._preference.penalty(self._true(population), self._handler) if self._preference else None

    def _start(self, population: Population) -> Population:
        due = self._next_penalty(population)
        if due != self._penalty:
            population = self._true(population) if due is None else due.apply(self._true(population))
            if self._population is not None:  # kept in step, in case the objectives raise later in this generation
                self._population = population
            self._penalty, self._run._penalise = due, None if due is None else due.apply
        return self._optimizer.start(population, self._run)

    def _advance(self, population: Population) -> Population:
        run = self._run
        if self._next_penalty(population) != self._penalty:
            population = self._start(population)
        if self._preference:
            mutants = self._preference.mutants(self._true(population), self._handler, self.generation, run)
            if mutants is not None:
                return self._start(population + run.evaluate(mutants))
        return self._optimizer.step(population, run)

    def _sample(self, env: Any) -> Population:
        run = self._run
        run.lower, run.upper = self.problem.box(env)
        x = self._guesses(env)
        if self._kept.shape[1:] == x.shape[1:]:
            x = np.vstack([x, run.rng.permutation(self._kept)])[: run.size]
        self._kept = np.empty(0)
        return self._start(run.evaluate(np.vstack([x, run.uniform(run.size - len(x))])))

    def _respond(self, old: Population, env: Any) -> Population:
        run, before = self._run, self._run.evaluations
        self.changes += 1
        if self._preference:
            self._preference.after_change()
        self.wake()
        run.lower, run.upper = self.problem.box(env)
        answer = self._response.respond(old, run)
        population = answer if isinstance(answer, Population) else run.evaluate(answer)
        guesses = self._guesses(env)[: max(0, 2 * run.size - (run.evaluations - before))]
        if len(guesses):
            population += run.evaluate(guesses)
        population = self._start(population)
        has_budget = run.evaluations - before <= run.size
        return self._advance(population) if has_budget else population

    def _guesses(self, env: Any) -> Array:
        variables = len(self._run.lower)
        guesses = np.asarray(self.problem.guesses(env) if self.problem.guesses else [], dtype=float)
        if guesses.size and (guesses.shape[-1] != variables or not np.isfinite(guesses).all()):
            raise InputError(f"guesses must return finite points of {variables} variables, not {guesses}.")
        return guesses.reshape(-1, variables)[: self._run.size // 2]
