"""The search over structures, delays and load steps, for all the plants that could explain the records."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from streamopt.tuning.identify import structures as kinds
from streamopt.tuning.identify.candidate import Candidate, Conditions, descend, refine
from streamopt.tuning.identify.drift import NO_DRIFT, whiten
from streamopt.tuning.identify.record import Record
from streamopt.tuning.identify.regression import compare, project_out
from streamopt.tuning.identify.response import AT_REST
from streamopt.tuning.identify.structures import Structure

PARAMETER_PRICE = 6.0  # in -2 log likelihood, about the Bayesian information criterion's
UNSTABLE_PRICE, INTEGRATOR_PRICE = 20.0, 4.0  # few plants are unstable, and an integrator is a lag left unfitted
WARM_PRICE = 12.0  # of a warm-up from another op than 0, whose size is then free to hide a wrong plant
MOST_LOADS = 2
_HOPELESS = 60.0  # a misfit this far above the best is not worth refining


def criterion(candidate: Candidate, price: float = PARAMETER_PRICE) -> float:
    kind = candidate.structure
    unusual = (
        UNSTABLE_PRICE * (kind.poles == kinds.UNSTABLE) + INTEGRATOR_PRICE * kind.integrates * price / PARAMETER_PRICE
    )
    return candidate.misfit + price * len(kind.free) + unusual


def search(record: Record, known_lag: float | None = None) -> list[Candidate]:
    """Each structure at its best for one record, and other local minima, the likeliest first. It may be empty."""
    found = _structures(*_first_orders(record), known_lag)
    for _ in range(0 if record.period else MOST_LOADS):
        if not found or (loaded := _with_load(found)) is None:
            break
        found = _ranked([*found, *_structures([loaded], loaded, known_lag)])
    return found


def search_warm_up(record: Record, known_lag: float | None = None) -> list[Candidate]:
    """As `search`, for a loop that was switched on as the record began. The op before it is not recorded.

    It was most often 0, which makes the start a large step of known size. That is believed if op later moves enough
    to put it to the test.
    """
    found, op = search(record, known_lag), np.r_[record.op[1], 0.0] + record.op_level
    if np.ptp(op) < 0.25 * abs(op).max() or not record.op_level:
        return found
    moves = np.hstack([np.zeros((2, 1)), record.op]) + np.array([[0.0], [record.op_level]])
    cold = search(replace(record, op=moves, op_level=0.0, jumps=np.r_[0.0, record.jumps], rested=True), known_lag)
    return _ranked([*cold, *(replace(each, misfit=each.misfit + WARM_PRICE) for each in found)])


def pool(searches: Sequence[Sequence[Candidate]], known_lag: float | None, *, rivals: bool = True) -> list[Candidate]:
    """One plant for the records of several searches, each under its own conditions.

    Without `rivals`, only the structures that came first in some search are tried.
    """
    conditions = tuple(found[0].conditions[0] for found in searches)
    starts: dict[Structure, Candidate] = {}
    for found in reversed(searches):
        for candidate in found if rivals else found[:1]:
            if criterion(candidate) < criterion(found[0]) + 20 and candidate.direction == found[0].direction:
                starts.setdefault(candidate.structure, candidate)
    pooled = _ranked(descend(replace(start, conditions=conditions), known_lag) for start in starts.values())
    if not (pooled and rivals):
        return pooled
    best = refine(pooled[0], known_lag)
    others = (other for other in pooled[1:] if other.misfit < pooled[0].misfit + _HOPELESS)
    return _ranked([best, *(descend(replace(other, conditions=best.conditions), known_lag) for other in others)])


def _ranked(candidates: Iterable[Candidate]) -> list[Candidate]:
    return sorted((candidate for candidate in candidates if candidate.misfit < math.inf), key=criterion)


def _ladder(low: float, high: float, ratio: float) -> list[float]:
    return [low * ratio**k for k in range(1 + max(0, round(math.log(high / low, ratio))))]


def _vectors(record: Record, guesses: Iterable[Sequence[float]], loads: Sequence[float] = ()) -> np.ndarray:
    """Parameter vectors from guesses of delay, lag, second, slow and zero, of which the last may be left out."""
    xs = np.log([[delay + record.dt, *rest, 1, 1, 1, 1][: kinds.LOADS] for delay, *rest in guesses])
    return np.hstack([xs, np.tile(loads, (len(xs), 1))]) if loads else xs


def _table(kind: Structure, xs: np.ndarray, record: Record, drifts: Sequence[tuple[float, float]]) -> np.ndarray:
    given = record.dt, record.op, record.pv, record.floor, record.rested, np.array(drifts), math.nan, record.sign
    return compare(xs, kind.poles, kind.zero, *given)


def _first_orders(record: Record) -> tuple[list[Candidate], Candidate]:
    """The deepest few minima along the delay, under any drift; and the best fit without drift.

    Drift can absorb what a first order misses, and leave a fit to a mere kink. The plain fit keeps the whole response.
    """
    span, dt = record.span, record.dt
    delays, lags = [0.0, *_ladder(dt, 0.5 * (record.period or span), 1.4)], _ladder(1.5 * dt, span, 5.0)
    xs = _vectors(record, product(delays, lags))
    drifts = [NO_DRIFT, (2.0, min(40.0, 0.2 * span / dt)), (1.0, 0.5 * span / dt)]
    table = _table(kinds.FIRST_ORDER, xs, record, drifts).reshape(len(delays), -1)
    profile = np.r_[math.inf, table.min(axis=1), math.inf]
    valleys = [k for k in range(len(delays)) if profile[k] > profile[k + 1] <= profile[k + 2]]
    found: list[Candidate] = []
    for k in sorted(valleys, key=lambda k: profile[k + 1])[:3]:
        lag, drift, start = np.unravel_index(table[k].argmin(), (len(lags), len(drifts), 3))
        conditions = Conditions(record, drifts[drift], int(start))
        first = Candidate(kinds.FIRST_ORDER, xs[k * len(lags) + lag], (conditions,))
        found.append(refine(first, None, found[0].misfit + _HOPELESS if found else math.inf))
    plain = table.reshape(len(xs), len(drifts), 3)[:, 0]
    row, start = np.unravel_index(plain.argmin(), plain.shape)
    whole = descend(Candidate(kinds.FIRST_ORDER, xs[row], (Conditions(record, NO_DRIFT, int(start)),)))
    if not found or whole.direction != found[0].direction or abs(whole.x - found[0].x).max() > 0.5:
        found.append(refine(whole))
    return _ranked(found), whole


def _guesses(kind: Structure, base: Candidate) -> Iterator[tuple[float, ...]]:
    """Starts for a structure, from the delay and the time scale of another fit."""
    record = base.conditions[0].record
    delay, lag = base.delay, base.time_scale or record.span
    early = max(delay, record.dt)
    if kind.zero == kinds.CREEP:
        for fast, slow, share in ((0.8, 8, 0.7), (0.3, 2, 0.6), (0.1, 1.2, 0.6), (0.6, 20, 0.4), (1, 5, 1.5)):
            yield (delay if kind.poles == kinds.ONE_LAG else 0.7 * delay), fast * lag, 0.3 * early, slow * lag, share
        if base.structure.zero == kinds.CREEP:
            yield 0.7 * delay, lag, 0.3 * early, *np.exp(base.x[kinds.SLOW :])
    elif kind.zero == kinds.INVERSE:  # the other fit took the wrong-way part for delay
        for share, second, lead in (
            (0.2, 0.3, 0.5),
            (0.5, 0.2, 0.3),
            (0.1, 0.15, 0.8),
            (0.1, 0.3, 1.8),
            (0.75, 0.1, 0.15),
        ):
            yield share * delay, lag + second * early, second * early, 1, lead * early
    elif kind.poles == kinds.UNSTABLE:
        yield from ((0.7 * delay, each, 0.3 * early) for each in _ladder(5 * early, record.span + 5 * early, 3.0))
    elif kind.integrates:
        yield from ((share * delay, 1, (1.2 - share) * early) for share in (1, 0.6, 0.3))
    elif kind.poles == kinds.ONE_LAG:
        yield from ((more * delay, lag) for more in (1, 1.4))
    else:
        yield from ((share * delay, lag + (1 - share) * early, (1 - share) * early) for share in (0.85, 0.6, 0.3))
        for time, damping in product(_ladder(min(early, lag), max(lag, early), 2.5), (0.2, 0.7)):
            yield 0.5 * delay, 2 * damping * time, time / (2 * damping)


_THOROUGH = (kinds.SECOND_ORDER, kinds.FIRST_ORDER_CREEP, kinds.INVERSE_RESPONSE)  # also tried from the plain fit
_TRIED = (
    kinds.FIRST_ORDER,
    kinds.SECOND_ORDER,
    kinds.FIRST_ORDER_CREEP,
    kinds.INVERSE_RESPONSE,
    kinds.SECOND_ORDER_CREEP,
    kinds.INTEGRATING,
    kinds.LAGGED_INTEGRATING,
    kinds.OPEN_LOOP_UNSTABLE,
)


def _structures(seeds: list[Candidate], whole: Candidate, known_lag: float | None) -> list[Candidate]:
    """Each structure that the `seeds` lack, started from the best of several guesses. Simpler ones seed the others."""
    if not seeds:
        return []
    if (
        seeds[0].conditions[0].record.period
    ):  # one frequency cannot choose a structure, but each seed may stand for another cause of it
        starts = (_best_guess(kinds.SECOND_ORDER, [seed], [seed.conditions[0].drift]) for seed in (*seeds, whole))
        return _ranked(refine(start, known_lag) for start in starts)
    found = list(seeds)
    for kind in _TRIED:
        best = min(found, key=criterion)
        if kind == seeds[0].structure or not _is_promising(kind, best, found):
            continue
        worst, drifts = best.misfit + _HOPELESS, list(dict.fromkeys([best.conditions[0].drift, NO_DRIFT]))
        fit = refine(_best_guess(kind, dict.fromkeys([best, seeds[0], whole]), drifts), known_lag, worst)
        found.append(fit)
        cutoff = min(fit, best, key=criterion).conditions[0].drift[1]
        if kind in _THOROUGH and cutoff > 12:
            found.append(refine(_best_guess(kind, [whole], [NO_DRIFT]), known_lag, worst))
    found = _ranked(found)
    # Parameters and conditions can hold each other in place, so the simplest rival gets the best one's conditions.
    simple = min(found[1:], key=lambda each: len(each.structure.free) + each.structure.integrates, default=None)
    if (
        simple
        and simple.conditions[0][1:] != found[0].conditions[0][1:]
        and simple.misfit < found[0].misfit + _HOPELESS
    ):
        found.append(descend(replace(simple, conditions=found[0].conditions), known_lag))
    return _ranked(found)


def _best_guess(kind: Structure, bases: Iterable[Candidate], drifts: Sequence[tuple[float, float]]) -> Candidate:
    record, _, _, loads = next(iter(bases)).conditions[0]
    xs = _vectors(record, (guess for base in bases for guess in _guesses(kind, base)), loads)
    table = _table(kind, xs, record, drifts)
    row, drift, start = np.unravel_index(table.argmin(), table.shape)
    return Candidate(kind, xs[row, : kinds.LOADS], (Conditions(record, drifts[int(drift)], int(start), loads),))


def _is_promising(kind: Structure, best: Candidate, found: list[Candidate]) -> bool:
    """Whether a structure could rival the best so far. Most cannot, and skipping them saves half the time."""
    record, drift, start, _ = best.conditions[0]
    unexplained = drift != NO_DRIFT or start != AT_REST
    if kind == kinds.SECOND_ORDER_CREEP:
        second, creep = (
            min((each.misfit for each in found if each.structure == other), default=math.inf)
            for other in (kinds.SECOND_ORDER, kinds.FIRST_ORDER_CREEP)
        )
        return creep < best.misfit + 5 or (second < best.misfit + 5 and unexplained)
    if kind.integrates or kind.poles == kinds.UNSTABLE:
        slow = best.time_scale > 0.15 * record.span or best.structure.integrates or best.structure.zero == kinds.CREEP
        return (slow or drift[1] > 8) and (kind.integrates or unexplained)
    return True


def _with_load(found: list[Candidate]) -> Candidate | None:
    """The best fit with one more load step, if that explains the record better than drift does."""
    best = found[0]
    plain = next((each for each in found if each.structure.zero == kinds.NO_ZERO), best)
    if all(each.conditions[0].drift == NO_DRIFT for each in (best, plain)) and best.structure.zero != kinds.CREEP:
        return None
    loaded = []
    for base in dict.fromkeys([plain, best]):
        conditions = base.conditions[0]
        if len(conditions.loads) < MOST_LOADS and (at := _likeliest_load(base)) is not None:
            start = replace(base, conditions=(conditions._replace(loads=(*conditions.loads, at)),))
            loaded.append(refine(start, None, best.misfit + 10))
    better = [each for each in _ranked(loaded) if criterion(each) < criterion(best)]
    return next(filter(_loads_are_plausible, better), None)


def _loads_are_plausible(candidate: Candidate) -> bool:
    """Two loads side by side would only imitate a spike."""
    times = candidate.conditions[0].load_times
    return not _near_jump(candidate, times).any() and bool((np.diff(np.sort(times)) > 4 * candidate.dt).all())


def _near_jump(candidate: Candidate, times: np.ndarray) -> np.ndarray:
    """Which load steps would show together with a jump of op, and so could stand in for its effect."""
    record, delay = candidate.conditions[0].record, candidate.delay
    apart = times[:, None] - record.jumps[:50] - delay
    return np.asarray((abs(apart) < delay + 0.2 * min(candidate.time_scale, 0.2 * record.span) + 3 * record.dt).any(1))


def _likeliest_load(candidate: Candidate) -> float | None:
    conditions = candidate.conditions[0]
    record, shares = conditions.record, np.linspace(0.02, 0.97, 40)
    shares = shares[~_near_jump(candidate, record.pv[0, 0] + shares * record.span)]
    if not len(shares):
        return None
    t, known = record.pv[0], candidate.rows(conditions, record.pv[0])
    steps = candidate.rows(Conditions(record, NO_DRIFT, AT_REST, tuple(shares)), t)[1:]
    rows = whiten(np.vstack([0 * t, known, steps]), record.pv[1], conditions.filter)
    project_out(rows, 1, 1 + len(known))
    steps, residual = rows[1 + len(known) : -1], rows[-1]
    falls = (steps @ residual) ** 2 / (np.square(steps).sum(axis=1) + 1e-300)
    variance = max(float(residual @ residual) / len(t), record.floor)
    return float(shares[falls.argmax()]) if falls.max() > 7 * variance else None
