"""A plant, a controller and a goal as one environment, and the search problem over it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from streamopt.search import Problem
from streamopt.tuning import rules
from streamopt.tuning.controller import Controller, as_rows
from streamopt.tuning.goal import FOCUSES, OBJECTIVES, Goal
from streamopt.tuning.model import Model
from streamopt.tuning.preference import Preference
from streamopt.tuning.reduction import reduce
from streamopt.tuning.robustness import analyse, analyse_plant, nyquist_plant
from streamopt.tuning.score_cache import ScoreCache
from streamopt.tuning.scoring.experiment import BASIC, Experiment, Response
from streamopt.tuning.scoring.nyquist import Plant

__all__ = ["OBJECTIVES", "Design", "Goal", "Response", "pid_problem"]

Scores = Mapping[str, np.ndarray]
LOW_OVERSHOOT = 7.0  # %, which leaves some of the usual 10 for the model's error and for rounded gains
_INTEGRAL_CUTS = np.log10([1, 0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.12])
_GUESSES = 15
_SCORES = (*OBJECTIVES, "unsettled")
_FEW = 20  # tunings, whose scores are remembered: a guard asks about the same ones again and again
_ROBUST_ENOUGH = 1.19  # a lower Ms earns nothing in the search, or ever slower tunings would fill the front
_SLUGGISH = 12.0  # times the best guess's error: slower tunings are of no use to anyone
_BELOW, _ABOVE = np.array([10.0, 10.0, 30.0]), np.array([4.0, 5.0, 6.0])  # the box around the guesses, as factors


@dataclass(frozen=True)
class Design:
    """Everything that scores a tuning: the `env` of `pid_problem`.

    `variants` are other plausible models. A tuning must be stable on them all, and its `ms` is the worst.
    The search keeps to the `preference` as far as the goal's limits let it. The controller's kp, ki and kd act
    `scale` times as strongly as their numbers say.
    """

    model: Model
    controller: Controller
    goal: Goal
    variants: tuple[Model, ...] = ()
    preference: Preference = field(default_factory=Preference, hash=False)
    scale: tuple[float, float, float] = (1.0, 1.0, 1.0)

    def __post_init__(self) -> None:
        object.__setattr__(self, "variants", tuple(self.variants))

    def score(self, gains: ArrayLike) -> dict[str, np.ndarray]:
        """Every objective for each row of kp, ki, kd, tf; all infinite where the loop is unstable.

        The extra entry "unsettled" is 0 for a response that settles, and grows with what is left of it otherwise.
        """
        rows, known = as_rows(gains), self._scored
        if not 0 < len(rows) <= _FEW:
            return self._score(rows, shape=True)
        if len(known) > 3 * _FEW:
            known.clear()
        keys = [row.tobytes() for row in rows]
        if new := [i for i, key in enumerate(keys) if key not in known]:
            table = np.column_stack(list(self._score(rows[new], shape=True).values()))
            known.update((keys[i], row.tobytes()) for i, row in zip(new, table, strict=True))
        table = np.frombuffer(b"".join(known[key] for key in keys)).reshape(len(rows), -1)
        return dict(zip(_SCORES, table.T.copy(), strict=True))

    @cached_property
    def _scored(self) -> dict[bytes, bytes]:
        return {}

    def _score(self, rows: np.ndarray, *, shape: bool) -> dict[str, np.ndarray]:
        rows = self._as_run(rows)
        ms, crossover = self._robustness(rows)
        stable = np.isfinite(ms)
        kept = rows[stable]
        found = self.experiment.measure(kept, crossover[stable], shape=shape) | {"noise_gain": self._noise_gain(kept)}
        iae, load_iae = self.yardstick if len(kept) else (1.0, 1.0)
        found["error"] = self.goal.error(found["iae"] / iae, found["load_iae"] / load_iae)
        if shape:
            found["j2"] = found["rise_time"]
        table = np.full((len(found), len(rows)), math.inf)
        table[:, stable] = list(found.values())
        scores = dict(zip(found, table, strict=True), ms=ms)
        return {name: scores[name] for name in _SCORES if name in scores}

    def needed(self, gains: np.ndarray) -> dict[str, np.ndarray]:
        """The scores of rows of gains, without the costly ones if neither goal nor preference names them."""
        named = {*self.goal.objectives, *self.limits, *self.preference.limits, *self.preference.centre}
        return self._score(gains, shape=not named <= {*BASIC, "error", "ms", "noise_gain"})

    def feasible(self, scores: Scores) -> np.ndarray:
        """Which tunings are stable, settle, and keep every limit."""
        finite = np.isfinite([scores[name] for name in self.goal.objectives]).all(axis=0)
        return np.asarray(finite & (self.violations(scores) <= 0).all(axis=1))

    def violations(self, scores: Scores) -> np.ndarray:
        """A column for settling and one for each of `limits`, positive where broken, and on like scales."""
        excess = [(scores[name] - limit) / (limit or 1.0) for name, limit in self.limits.items()]
        return np.column_stack([scores["unsettled"], *(np.arcsinh(column) for column in excess)])

    def gains(self, x: ArrayLike) -> np.ndarray:
        """(k, 4) gains from decision vectors, which hold log10 of the magnitudes of the controller's terms."""
        magnitudes = 10.0 ** np.asarray(x, dtype=float).reshape(-1, len(self.controller.terms))
        for i, name in enumerate(self.controller.terms):
            if name in (bounds := self.goal.bounds or {}):
                magnitudes[:, i] = magnitudes[:, i].clip(*bounds[name])
        return self.controller.with_filter(self.direction * magnitudes)

    def carried(self, x: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        """Decision vectors of the design with this `anchor`, with each gain moved as the AMIGO rule's is."""
        return np.asarray(x + self.anchor - anchor)

    def response(self, gains: ArrayLike) -> Response:
        """The simulated set-point and load steps of one tuning, for plots; cut short where they run away."""
        (row,) = self._as_run(as_rows(gains))
        ms, crossover, _ = analyse(self.model, self.controller, row)
        if ms[0] == math.inf:
            crossover[0] = self.model.poles.real.max(initial=2 / reduce(self.model, self.controller).delay)
        return self.experiment.response(row[None], crossover)

    @cached_property
    def experiment(self) -> Experiment:
        return Experiment(self.model, self.controller, self.goal)

    @cached_property
    def limits(self) -> dict[str, float]:
        """The goal's limits that are switched on."""
        return {name: limit for name, limit in self.goal.limits.items() if limit < math.inf}

    @cached_property
    def direction(self) -> int:
        """The sign of the gains. A box given for an integrating plant acts in the direction of its ramp."""
        if self.goal.direction is None and self.goal.bounds and math.isinf(self.model.gain):
            return 1 if self.model.gain > 0 else -1
        return self.goal.direction or self.model.direction

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds of the decision vector: the goal's, or a margin around the guesses."""
        n = len(self.controller.terms)
        low, high = self._seeds.min(axis=0) - np.log10(_BELOW[:n]), self._seeds.max(axis=0) + np.log10(_ABOVE[:n])
        for i, name in enumerate(self.controller.terms):
            if name in (bounds := self.goal.bounds or {}):
                high[i] = math.log10(bounds[name][1])
                low[i] = math.log10(bounds[name][0]) if bounds[name][0] else min(low[i], high[i] - 3)
        return low, high

    @cached_property
    def anchor(self) -> np.ndarray:
        """The decision vector of the AMIGO rule."""
        return self._encode(as_rows(rules.amigo(self.model, self.controller)))

    @cached_property
    def guesses(self) -> np.ndarray:
        """Decision vectors of rule-based tunings, spread from the fastest that keeps the limits to a robust one."""
        if self.overshoot_ceiling is None:
            return self._seeds.clip(*self.box)
        x, _, overshoot = self._integral_cuts
        return np.asarray(x[np.arange(len(x)), np.maximum(overshoot, self.overshoot_ceiling).argmin(axis=1)])

    @cached_property
    def overshoot_ceiling(self) -> float | None:
        """The overshoot that the focus keeps the search to: a low one, or the lowest that does not cost too much.

        There is none where the user has said what is wanted, or where the plant does not settle by itself.
        """
        goal, settles = self.goal, bool((self.model.poles.real < 0).all())
        stated = self.preference or "overshoot" in (*goal.limits, *goal.objectives) or "error" not in goal.objectives
        if goal.focus in (None, "load") or stated or "ki" not in self.controller.terms:
            return None
        if not settles and self.controller.weight == 1:
            return None
        _, error, overshoot = self._integral_cuts
        if error.min() == math.inf:
            return None
        return max(LOW_OVERSHOOT, float(overshoot[error <= FOCUSES[goal.focus or ""][1] * error.min()].min()))

    @cached_property
    def _integral_cuts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each seed with ever less integral action, and the error and overshoot of each: infinite beyond a limit."""
        x = np.repeat(self._seeds[:, None], len(_INTEGRAL_CUTS), axis=1)
        x[:, :, 1] += _INTEGRAL_CUTS
        x = x.clip(*self.box)
        scores = self.needed(self.gains(x))
        error, overshoot = (np.where(self.feasible(scores), scores[name], math.inf) for name in ("error", "overshoot"))
        return x, error.reshape(x.shape[:2]), overshoot.reshape(x.shape[:2])

    @cached_property
    def ceilings(self) -> dict[str, float]:
        """Limits that only the search keeps, so that it spends no points on tunings that are sluggish or overshoot."""
        names = [name for name in ("error", "iae", "load_iae") if name in self.goal.objectives]
        if not names:
            return {}
        scores = self.needed(self.gains(self.guesses))
        feasible = self.feasible(scores)
        sluggish = {name: _SLUGGISH * scores[name][feasible].min() for name in names if feasible.any()}
        return sluggish | ({"overshoot": self.overshoot_ceiling} if self.overshoot_ceiling else {})

    @cached_property
    def _seeds(self) -> np.ndarray:
        x = self._encode(np.vstack([rule(self.model, self.controller) for rule in (rules.ladder, rules.washouts)]))
        ms, excess = self._screen(x)
        if (excess <= 0).sum() < 3 or not rules.apply_to(self.model):
            x = np.vstack([x, self._encode(rules.scan(self.model, self.controller))])
            ms, excess = self._screen(x)
        speed = x[:, min(1, x.shape[1] - 1)]
        order = np.lexsort((-speed, excess))
        good = order[excess[order] <= 0]
        if not good.size:
            return x[order[:_GUESSES]] if np.isfinite(excess).any() else x[:: len(x) // _GUESSES + 1]
        # From the fastest down, keep each tuning that is more robust than all before it, until robust enough.
        before = np.minimum.accumulate(np.concatenate([[math.inf], ms[good[:-1]]]))
        kept = good[((ms[good] < before - 0.005) & (before > _ROBUST_ENOUGH)) | (np.arange(len(good)) < 4)]
        return x[kept[np.linspace(0, len(kept) - 1, min(len(kept), _GUESSES)).round().astype(int)]]

    def _encode(self, gains: np.ndarray) -> np.ndarray:
        """Decision vectors within the goal's bounds. A log scale has no 0, so an absent kd becomes a slight one."""
        terms = abs(gains[:, :3])
        slight = 0.03 * terms[:, 0] * reduce(self.model, self.controller, order=2).delay
        terms[:, 2] = np.maximum(terms[:, 2], slight)
        terms /= self.scale
        n = len(self.controller.terms)
        return np.log10(abs(self.gains(np.log10(terms[:, :n].clip(1e-100, 1e100)))[:, :n]))

    def _screen(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Ms and the total violation of the limits, simulating only if a limit needs it."""
        gains = self.gains(x)
        if set(self.limits) <= {"ms", "noise_gain"}:
            rows = self._as_run(gains)
            scores = {"ms": self._robustness(rows)[0], "noise_gain": self._noise_gain(rows)}
            scores["unsettled"] = np.where(np.isinf(scores["ms"]), math.inf, 0.0)
        else:
            scores = self.score(gains)
        return scores["ms"], self.violations(scores).clip(min=0).sum(axis=1)

    def _as_run(self, rows: np.ndarray) -> np.ndarray:
        return rows * (*self.scale, 1.0)

    def _robustness(self, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, *others = (analyse_plant(plant, gains, float(self.controller.sample_time)) for plant in self._plants)
        ms = own.ms
        for other in others:
            ms = np.maximum(ms, other.ms)
        return ms, own.crossover

    @cached_property
    def _plants(self) -> list[Plant | None]:
        """Kept here, so that they go with the design from one process to the next."""
        return [nyquist_plant(model, float(self.controller.sample_time)) for model in (self.model, *self.variants)]

    def _noise_gain(self, gains: np.ndarray) -> np.ndarray:
        kp, ki, kd, tf = gains.T
        return abs(kp + ki * self.controller.sample_time + kd / (tf + self.controller.sample_time))

    @cached_property
    def yardstick(self) -> tuple[float, float]:
        """The reference tuning's set-point and load IAE, or their orders of magnitude if it has none."""
        if (reference := rules.reference(self.model, self.controller)) is not None:
            crossover = analyse(self.model, self.controller, reference).crossover
            plain = replace(self.experiment, controller=replace(self.controller, weight=1.0))
            measured = plain.measure(as_rows(reference), crossover)
            iae, load_iae = float(measured["iae"][0]), float(measured["load_iae"][0])
            if 0 < iae * load_iae < math.inf:
                return iae, load_iae
        gain, lag, _, delay = reduce(self.model, self.controller)
        return 2 * delay * abs(self.goal.step or 1.0), 2 * delay * abs(gain) * delay / (lag + delay)


def pid_problem() -> Problem:
    """The search for gains, with a Design as its environment. Each tracker needs its own.

    Decision vectors are absolute, not relative to the model, so that sentries see a change of plant. The guesses
    after a change are the best tunings of the design before, carried over to the new model.
    """
    cache = ScoreCache(_evaluate)
    return Problem(  # without lambdas, so that a tracker can be pickled
        partial(_columns, cache, slice(-1)),
        partial(_bound, 0),
        partial(_bound, 1),
        constraints=partial(_columns, cache, slice(-1, None)),
        guesses=partial(_guesses, cache),
    )


def _columns(cache: ScoreCache[Design], columns: slice, x: np.ndarray, design: Design) -> np.ndarray:
    return cache.values(x, design)[:, columns]


def _bound(side: int, design: Design) -> np.ndarray:
    return design.box[side]


def _guesses(cache: ScoreCache[Design], design: Design) -> np.ndarray:
    """A few rule-based tunings go before those of the last design, in case the plants are unlike."""
    before = cache.before(design)
    if before is None or before[0].controller != design.controller:
        return design.guesses
    carried = design.carried(before[1], before[0].anchor).clip(*design.box)
    return np.vstack([design.guesses[::5], carried, np.delete(design.guesses, np.s_[::5], axis=0)])


def _evaluate(design: Design, x: np.ndarray) -> np.ndarray:
    """The goal's objectives, then the violation.

    Tunings outside the preference rank first among the infeasible, then those that break a limit, and last the
    unstable, by distance from the guesses.
    """
    scores = design.needed(design.gains(x))
    total = design.violations(scores).clip(min=0).sum(axis=1)
    for name, ceiling in design.ceilings.items():
        total += np.log(np.maximum(scores[name] / ceiling, 1.0))
    if design.preference:
        total = np.where(total > 0, 10 + total, np.arcsinh(design.preference.excess(scores)).clip(max=10))
    scores["ms"] = np.maximum(scores["ms"], min(_ROBUST_ENOUGH, (1 + design.limits.get("ms", math.inf)) / 2))
    if not (finite := np.isfinite(total)).all():
        total = np.where(finite, total, 1e3 + np.linalg.norm(x - design.guesses.mean(axis=0), axis=1))
    return np.column_stack([*(scores[name] for name in design.goal.objectives), total])
