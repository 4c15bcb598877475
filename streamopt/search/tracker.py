"""Following a Pareto front, one generation at a time."""

import json
import sys
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamopt.errors import InputError
from streamopt.search import state
from streamopt.search.algorithms import Algorithm, build
from streamopt.search.convergence import Convergence
from streamopt.search.optimizers.adaptive import Adaptive
from streamopt.search.options import check
from streamopt.search.population import Array, Front, Population
from streamopt.search.preference import Sphere
from streamopt.search.preference.handlers import Penalty, checked_handler, unpenalised
from streamopt.search.preference.state import PreferenceState
from streamopt.search.problem import Problem, as_problem
from streamopt.search.recovery import Recovery
from streamopt.search.responses.drift import Drift
from streamopt.search.responses.ensemble import Ensemble, _Past
from streamopt.search.run import Run
from streamopt.search.sentries import LEAST, Sentries

SLIGHT = 1e-3  # a shift so small that it is drift, whenever it comes
STEADY = 0.3  # the largest shift that is drift if it follows closely on another
CLOSELY = 2  # generations
LEARNT = 3  # the version of what srs-plus saves; raise it whenever the attributes of these classes change
_CLASSES = (
    Adaptive,
    Ensemble,
    _Past,
    Drift,
    Recovery,
    Sentries,
    Convergence,
    Population,
    Front,
    PreferenceState,
    Penalty,
    Sphere,
)
_RESUMED = (
    "_optimizer",
    "_response",
    "_sentries",
    "_recovery",
    "_convergence",
    "_population",
    "_preference",
    "_penalty",
    "_changed_at",
    "_usual_shift",
)


class Tracker:
    """Follows the front of `problem` as its environment changes.

    `algorithm` is a name, by default "srs-plus", or a pair (optimizer, response) of names or objects. The sentries
    signal a change when their values move by more than `threshold` of the population's range. At its default,
    it rises with the noise that they measure. The same `seed` gives the same run.

    A `preference` draws the search into a sphere by the `handler` "penalty", "death", "restrict" or "clone". Both may
    be set between steps. Fronts then hold the feasible points inside it, or else the nearest one.
    """

    _threshold: float | None

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm | None = None,
        population: int = 100,
        seed: int | None = None,
        *,
        threshold: float = LEAST,
        preference: Sphere | None = None,
        handler: str = "penalty",
    ) -> None:
        problem = as_problem(problem)
        check(population=population, seed=0 if seed is None else seed)
        self.problem = problem
        self._sentries = Sentries()
        self.threshold = threshold
        self.generation = 0
        self.changes = 0
        self._optimizer, self._response = build(algorithm)
        self._run = Run(problem, int(population), np.random.default_rng(seed))
        self._population: Population | None = None
        self._kept = np.empty(0)  # restored members, until they are evaluated
        self._convergence = Convergence()
        self._recovery: Recovery | None = None
        self._changed_at, self._usual_shift = -CLOSELY - 1, 0.0
        self._penalty: Penalty | None = None  # what the population's values have been through
        self.preference = preference
        self.handler = handler

    @property
    def threshold(self) -> float:
        """The `shift` above which the sentries signal a change. Any value but the default stays fixed."""
        return self._sentries.threshold if self._threshold is None else self._threshold

    @threshold.setter
    def threshold(self, share: float) -> None:
        if not isinstance(share, Real) or not float(share) >= 0:
            raise InputError(f"threshold must be 0 or more, not {share!r}.")
        self._threshold = None if share == LEAST else float(share)

    @property
    def shift(self) -> float:
        """How far the sentries' values moved in the last generation, as a share of the population's range.

        It is the objectives' shift if that shows a change. Otherwise constraints count too, and it is infinite if a
        value became finite, or ceased to be.
        """
        sentries = self._sentries
        return sentries.objective_shift if sentries.objective_shift > self.threshold else sentries.shift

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

    def save(self, *, brief: bool = False) -> dict[str, Any]:
        """What `restore` needs to carry on after a restart, as plain JSON values.

        `brief` leaves out what srs-plus has learnt, which is many times the size of the rest.
        """
        saved: dict[str, Any] = {
            "v": 1,
            "x": self.members.tolist(),
            "generation": self.generation,
            "changes": self.changes,
            "evaluations": self.evaluations,
            "shares": self.shares,
        }
        if not brief and self._population is not None and self._is_srs_plus:
            run, parts = self._run, {name: getattr(self, name) for name in _RESUMED}
            saved["learnt"] = {
                "v": LEARNT,
                "population": run.size,
                "box": [run.lower.tolist(), run.upper.tolist()],
                "generator": json.dumps(run.rng.bit_generator.state),  # its numbers are too long for most readers
                "parts": state.encode(parts),
            }
        return saved | ({"preference": self._preference.save(self._handler)} if self._preference else {})

    def restore(self, saved: dict[str, Any]) -> None:
        """Start from a saved tracker's members, counts and preference, and the shares of SRS.

        An srs-plus of the same population and bounds goes on exactly as the saved one would have, unless the save was
        brief. Otherwise predictors gather their history anew. If `saved` cannot be read, nothing changes.
        """
        if isinstance(saved, dict) and saved.get("v", 1) != 1:
            raise InputError(f"This saved tracker has version {saved['v']!r}, not 1. Upgrade streamopt.")
        try:
            kept, shares = np.array(saved["x"], dtype=float), dict(saved["shares"])
            counts = [int(saved[key]) for key in ("generation", "changes", "evaluations")]
            preference, handler = self._preference, self._handler
            if stored := saved.get("preference"):
                preference, handler = PreferenceState.restored(stored), checked_handler(stored["handler"])
            learnt = self._read(saved["learnt"]) if "learnt" in saved else None
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"This is not a saved tracker ({error!r}). Give what `save` returned.") from None
        self._population, self._kept, self._preference, self._handler = None, kept, preference, handler
        self._sentries, self._recovery, self._changed_at = Sentries(), None, -CLOSELY - 1
        self.generation, self.changes, self._run.evaluations = counts
        if hasattr(self._response, "resume"):
            self._response.resume(self.changes, shares)
        self.wake()
        if learnt:
            parts, self._run.rng, (self._run.lower, self._run.upper) = learnt
            vars(self).update(parts)
            self._run._penalise = self._penalty.apply if self._penalty else None
            if self._preference is None and preference is not None:
                self.preference = preference.sphere

    @property
    def _is_srs_plus(self) -> bool:
        return type(self._optimizer) is Adaptive and type(self._response) is Ensemble

    def _read(self, learnt: dict[str, Any]) -> tuple[dict[str, Any], np.random.Generator, Array] | None:
        """The saved parts, generator and box, if they are of use to this tracker."""
        if learnt["v"] != LEARNT or learnt["population"] != self._run.size or not self._is_srs_plus:
            return None
        box, moves = np.array(learnt["box"], dtype=float), callable(self.problem.lower) or callable(self.problem.upper)
        if not moves and not np.array_equal(box, self.problem.box(None)):
            return None
        parts, rng = state.decode(learnt["parts"], {kind.__name__: kind for kind in _CLASSES}), np.random.default_rng()
        rng.bit_generator.state = json.loads(learnt["generator"])
        return {name: parts[name] for name in _RESUMED}, rng, box.reshape(2, -1)

    def step(self, env: Any = None) -> Front:
        """Run one generation under `env`, and return the front. If the problem raises, the tracker stays as it was."""
        run, drawn = self._run, self._run.rng.bit_generator.state
        taken = [(vars(part), vars(part).copy()) for part in (self, run, self._sentries, self._convergence)]
        taken += state.snapshot((self._optimizer, self._recovery, self._preference))
        try:
            return self._step(env, taken)
        except BaseException:
            state.undo(taken)
            run.rng.bit_generator.state = drawn
            raise

    def _step(self, env: Any, taken: state.Snapshot) -> Front:
        run, population = self._run, self._population
        run._env, run.drifting, run.noise = env, False, 0.0
        run._limit = run.evaluations + max(1, run.size // 10) + run.size
        if population is None:
            population = self._sample(env)
        elif self._disturbance(population) > self.threshold:
            taken += state.snapshot([self._response])
            population = self._respond(population, env)
        elif population.violation.min() == np.inf:
            population = self._sample(env)  # no member has finite values, and no sentry could see a change
        else:
            population = self._advance(self._refreshed(population) if run.noise else population)
        run._limit = sys.maxsize
        self._population = population
        self.generation += 1
        if self._preference is None:
            front = population.front()
            self._convergence.observe(front, population.violation, run.noise)
            return front
        true = self._true(population)
        front, progress = self._preference.view(true)
        self._convergence.observe(*progress, run.noise)
        if self.converged and self._preference.place(true, front, run):
            self.wake()
        return front

    def _refreshed(self, population: Population) -> Population:
        """With the sentries' new values in place of their old ones, so that no luck lasts."""
        rows, again = self._run.sentries
        places = np.arange(len(population))
        places[rows] = len(population) + np.arange(len(rows))
        self._run.drifting = True
        return self._start((population + again)[places])

    def _true(self, population: Population) -> Population:
        return population if self._penalty is None else unpenalised(population)

    def _disturbance(self, population: Population) -> float:
        run, learn = self._run, self._threshold is None
        if self._penalty is None:
            self._sentries.look(population, run, learn=learn)
        else:
            with run._unpenalised():  # a penalty would magnify noise
                self._sentries.look(unpenalised(population), run, learn=learn)
            run.sentries = run.sentries[0], self._penalty.apply(run.sentries[1])
        run.noise = self._sentries.noise if learn else 0.0
        return self.shift

    def _next_penalty(self, population: Population) -> Penalty | None:
        return self._preference.penalty(self._true(population), self._handler) if self._preference else None

    def _start(self, population: Population) -> Population:
        due = self._next_penalty(population)
        if due != self._penalty:
            population = self._true(population) if due is None else due.apply(self._true(population))
            self._penalty, self._run._penalise = due, None if due is None else due.apply
        return self._optimizer.start(population, self._run)

    def _advance(self, population: Population) -> Population:
        run = self._run
        if self._next_penalty(population) != self._penalty:
            population = self._start(population)
        if (clones := self._clones(population)) is not None:
            return self._start(clones)
        if self._preference:
            mutants = self._preference.mutants(self._true(population), self._handler, self.generation, run)
            if mutants is not None:
                return self._start(population + run.evaluate(mutants))
        if self._recovery and isinstance(self._optimizer, Adaptive) and not self._preference:
            if (scouts := self._recovery.search(population, run)) is not None:
                population = self._optimizer.admit(population + scouts, run)
                self.wake()
            elif self.converged:
                self._recovery = None
        return self._optimizer.step(population, run)

    def _clones(self, population: Population | None) -> Population | None:
        """The population with which the handler "clone" starts each environment, if that is due."""
        if not self._preference or not self._preference.clones_due(self._handler):
            return None
        true = None if population is None else self._true(population)
        clones = self._preference.cloned(self._guesses(self._run._env), true, self._run)
        return clones if clones is None or self._penalty is None else self._penalty.apply(clones)

    def _sample(self, env: Any) -> Population:
        run = self._run
        run.lower, run.upper = self.problem.box(env)
        self._recovery = None
        if not self._kept.size and (clones := self._clones(None)) is not None:
            return self._start(clones)
        x = self._guesses(env)
        if self._kept.shape[1:] == x.shape[1:]:
            x = np.vstack([x, run.rng.permutation(self._kept)])[: run.size]
        self._kept = np.empty(0)
        return self._start(run.evaluate(np.vstack([x, run.uniform(run.size - len(x))])))

    def _respond(self, old: Population, env: Any) -> Population:
        run, end = self._run, self._run._limit + self._run.size
        self.changes += 1
        run.drifting = self._is_drift()
        is_partial = self._sentries.unmoved >= 0.25 and isinstance(self._optimizer, Adaptive)
        self._recovery = Recovery(old, run, self._recovery) if is_partial else None
        if self._preference:
            self._preference.after_change()
        self.wake()
        run.lower, run.upper = self.problem.box(env)
        guesses = self._guesses(env)
        run._limit = end - min(run.size // 4 + len(guesses), run.size // 2)  # the rest is for guesses and search
        answer = self._response.respond(old, run)
        population = answer if isinstance(answer, Population) else run.evaluate(answer)
        run._limit = end
        guesses = guesses[: max(0, run.spare - max(1, run.size // 10))]
        if len(guesses):
            population += run.evaluate(guesses)
        return self._advance(self._start(population))

    def _is_drift(self) -> bool:
        """Whether this change is slight, or one of a close series and no jump beside the others."""
        is_close, shift = self.generation - self._changed_at <= CLOSELY, self._sentries.shift
        is_drift = shift < (min(STEADY, max(0.02, 5 * self._usual_shift)) if is_close else SLIGHT)
        self._changed_at, self._usual_shift = self.generation, max(min(shift, STEADY), 0.8 * self._usual_shift)
        return is_drift

    def _guesses(self, env: Any) -> Array:
        variables = len(self._run.lower)
        guesses = np.asarray(self.problem.guesses(env) if self.problem.guesses else [], dtype=float)
        if guesses.size and (guesses.shape[-1] != variables or not np.isfinite(guesses).all()):
            raise InputError(f"guesses must return finite points of {variables} variables, not {guesses}.")
        return guesses.reshape(-1, variables)[: self._run.size // 2]
