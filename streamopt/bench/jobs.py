"""A job is one run of one algorithm on one problem. This module identifies it, runs it and measures it."""

import asyncio
import hashlib
import json
import re
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from importlib.metadata import version
from typing import Any

import numpy as np

from streamopt.bench import adherence, scores, store
from streamopt.bench.problems import Benchmark
from streamopt.bench.problems.streams import Stream
from streamopt.bench.specs import algorithm, benchmark, budget, digests, explaining_errors, handler
from streamopt.engine.loop import Clock, Unit, track
from streamopt.errors import InputError
from streamopt.search import Front, Sphere, Tracker
from streamopt.search.population import Array

RELEASE = version("streamopt")
WARM_UP_CHANGES = 30  # enough for the predictors to have their history, and so to run all of their code


@dataclass(frozen=True)
class Job:
    """Everything that affects a run. `code` identifies the software that does it."""

    problem: str
    algorithm: str
    frequency: float
    severity: float
    run: int
    seed: int
    clock: Unit
    first: float
    changes: int
    variables: int
    population: int
    code: str
    preference: str = ""  # a Sphere's arguments and perhaps a `decision`, as JSON

    @property
    def sphere(self) -> Sphere | None:
        keys = json.loads(self.preference or "{}")
        return Sphere(keys["centre"], keys["radius"], keys.get("scale")) if keys else None

    @property
    def path(self) -> str:
        """Where the run is kept, within a results folder."""
        folders = "/".join(re.sub(r"[^\w-]", "_", name)[:80] for name in (self.problem, self.algorithm))
        identity = {key: value for key, value in asdict(self).items() if value != ""}
        return f"runs/{folders}/{self.run}-{_digest([store.VERSION, identity])[:20]}.npz"

    def environments(self, benchmark: Benchmark) -> list[Any]:
        return [benchmark.environment(k, k / self.severity) for k in range(self.changes + 1)]


@dataclass(frozen=True)
class Task:
    """A job, the arguments that load its problem, and the indicators wanted. A `stored` run is only measured."""

    job: Job
    source: tuple[str, int | None, int]
    indicators: tuple[str, ...]
    stored: store.Record | None = None


class _Timed(Tracker):
    """Steps at the time that `moment` makes of an environment's."""

    moment: Callable[[float], float]

    def step(self, env: Any = None) -> Front:
        return super().step(self.moment(env))


def code(*specs: str) -> str:
    """What identifies the software behind a job: this release, and any user's files."""
    return "+".join([RELEASE, *digests(*specs)])


def perform(task: Task) -> bytes:
    """Do and measure a run, and return its file's content. Workers need no access to the results folder."""
    job = task.job
    with explaining_errors(f"Run {job.run} of {job.algorithm} on {job.problem}"):
        problem = benchmark(*task.source)
        algorithm(job.algorithm)  # imports a user's module
        if code(job.problem, job.algorithm) != job.code:
            raise InputError("this worker has other code than the experiment began with. Update and restart it.")
        record = task.stored
        if record is None:
            _warm_up(task.source, replace(job, run=0, frequency=2, first=2, clock="generations"))
            record = _search(job, problem)
        truths = [problem.front(env) for env in job.environments(problem)]
        if problem.reference is not None and any(truth is None for truth in truths):
            pooled = not set(task.indicators) <= set(scores.WITHOUT_TRUE_FRONT)
            names = scores.WITHOUT_TRUE_FRONT if pooled else task.indicators  # a pooled run is never measured again
            series = record.series | scores.score(record.fronts, truths, names, problem.reference)
            return store.encode(replace(record, series=series, measured=record.measured + names, pooled=pooled))
        if any(truth is None for truth in truths):
            return store.encode(replace(record, pooled=True))
        series = record.series | scores.score(record.fronts, truths, task.indicators)
        measured = tuple(dict.fromkeys(record.measured + task.indicators))
        return store.encode(replace(record, series=series, measured=measured))


@lru_cache(maxsize=256)
def _warm_up(source: tuple[str, int | None, int], job: Job) -> None:
    """A short run that is thrown away, so that no timed one pays for compiling."""
    _search(replace(job, changes=min(job.changes, WARM_UP_CHANGES)), benchmark(*source))


def _search(job: Job, problem: Benchmark) -> store.Record:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:  # as in a notebook, where this thread cannot run another loop
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(_search, job, problem).result()
    rows: list[dict[str, float]] = []
    fronts: list[Array] = []
    asyncio.run(_follow(job, problem, rows, fronts))
    names = dict.fromkeys(name for row in rows for name in row)
    return store.Record(
        asdict(job), {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}, fronts
    )


async def _follow(job: Job, problem: Benchmark, rows: list[dict[str, float]], fronts: list[Array]) -> None:
    async def events() -> AsyncIterator[Any]:
        for env in environments:
            yield env

    def done() -> float:
        """The share of this environment that will have passed after one more generation."""
        soon = np.array([tracker.generation + 1, tracker.evaluations + job.population, time.perf_counter()])
        return float(dict(zip(scores.COSTS, soon - before, strict=True))[job.clock] / clock.length)

    environments, factor = job.environments(problem), budget(job.algorithm)
    clock = Clock(round(factor * job.frequency, 9), job.clock, round(factor * job.first, 9))  # 2.2 * 45 exceeds 99
    seed = int(_digest([job.seed, job.problem, job.frequency, job.severity, job.run]), 16)
    stream = problem if isinstance(problem, Stream) else None
    if stream:
        timed = _Timed(stream.observed(seed), algorithm(job.algorithm), job.population, seed)
        timed.moment = lambda t: stream.moment(t, done(), job.severity)
    tracker = timed if stream else Tracker(problem.problem, algorithm(job.algorithm), job.population, seed)
    sphere, exact = job.sphere, []
    if method := handler(job.algorithm):
        tracker.preference, tracker.handler = sphere, method
    if decision := json.loads(job.preference or "{}").get("decision"):
        tracker.problem = replace(tracker.problem, guesses=lambda env: [decision])
    before = np.array([0, 0, time.perf_counter()])
    async for update in track(tracker, events(), clock=clock):
        now = np.array([tracker.generation, tracker.evaluations, time.perf_counter()])
        shares = {f"share_{name}": share for name, share in tracker.shares.items()}
        rows.append(dict(zip(scores.COSTS, now - before, strict=True)) | {"detected": update.changed} | shares)
        f = stream.truth(update.front.x, update.env) if stream else update.front.f
        if sphere is not None:
            exact.append(f)  # rounding could put a point on the sphere outside it
        fronts.append(f.astype(np.float32).astype(float))  # as stored, so that measuring later agrees
        before = now
    if sphere is not None:
        for row, points in zip(rows, exact, strict=True):
            row |= adherence.measure(points, sphere)


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
