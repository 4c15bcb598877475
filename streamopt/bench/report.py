"""An experiment's HTML report: one offline file with the tables and the plots of each case."""

import html
import json
from collections.abc import Sequence
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from plotly.offline import get_plotlyjs

from streamopt.bench import scores, specs
from streamopt.bench.jobs import Task
from streamopt.bench.results import CASE, Results
from streamopt.bench.tables import Table
from streamopt.search.algorithms import label
from streamopt.search.population import Array

MOMENTS = 6  # environments whose fronts are shown
POINTS = 400  # at most, of any front
LINES = 100  # at most, of a front in parallel coordinates


def page(results: Results, tables: Sequence[Table]) -> str:
    experiment = results.experiment
    names = scores.chosen(experiment.indicators)
    ranking = "igd" if "igd" in names else names[0]
    cases = [_case(results, case, rows, ranking) for case, rows in results.environments.groupby(CASE, sort=False)]
    return Template(files(__package__).joinpath("report.html").read_text(encoding="utf-8")).substitute(
        title=html.escape(f"streamopt bench: {experiment.name}"),
        summary=f"{len(results.runs)} runs, {experiment.runs} of each algorithm in each case; seed {experiment.seed}.",
        ranking=html.escape(scores.ALL[ranking].label),
        tables="\n".join(table.html() for table in tables),
        plotly=get_plotlyjs(),
        data=json.dumps(cases, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    )


def _case(results: Results, case: tuple[str, float, float], rows: pd.DataFrame, ranking: str) -> dict[str, Any]:
    means = rows.drop(columns=CASE).groupby(["algorithm", "environment"], sort=False).mean()
    curves = {algorithm: means.loc[algorithm] for algorithm in rows["algorithm"].unique()}
    series = [
        {
            "label": scores.label(name, results.objectives[case[0]]),
            "log": bool(scores.ALL[name].lower_is_better and (means[name] > 0).all()),
            "lines": [[label(algorithm), _brief(curve[name])] for algorithm, curve in curves.items()],
        }
        for name in dict.fromkeys([ranking, *scores.chosen(results.experiment.indicators), *scores.COSTS])
    ]
    pools = [
        {
            "name": label(algorithm),
            "lines": [[name.removeprefix("share_").upper(), _brief(shares[name])] for name in shares],
        }
        for algorithm, curve in curves.items()
        if not (shares := curve.filter(regex="^share_").dropna(axis=1, how="all")).empty
    ]
    title = f"{case[0]} ({case[1]:g}, {case[2]:g})"
    return {"title": title, "series": series, "pools": pools, **_fronts(results, case, rows, ranking)}


def _fronts(results: Results, case: tuple[str, float, float], rows: pd.DataFrame, ranking: str) -> dict[str, Any]:
    merit = rows.groupby(["algorithm", "run"], sort=False)[ranking].mean()
    medians = [runs.sort_values().index[(len(runs) - 1) // 2] for _, runs in merit.groupby("algorithm", sort=False)]
    shown = {label(algorithm): results.fronts(*case, algorithm, run) for algorithm, run in medians}
    task = _task(results, case)
    problem = specs.benchmark(*task.source)
    environments = task.job.environments(problem)
    # Counted back from the end in odd steps, which seldom keep time with a problem's period.
    truths = {
        k: problem.front(environments[k]) for k in range(task.job.changes, -1, -(task.job.changes // MOMENTS + 1 | 1))
    }
    known = all(truth is not None for truth in truths.values())
    pooled = not known and (problem.reference is None or ranking not in scores.WITHOUT_TRUE_FRONT)
    everyone = [results.fronts(*case, *run) for run in merit.index] if pooled else []
    if not known:
        nothing = np.empty((0, problem.objectives))
        truths = {k: scores.pool([nothing, *(fronts[k] for fronts in everyone)]) for k in truths}
    moments = [
        {
            "title": f"{k} (t = {k / case[2]:.4g})",
            "reference": _columns(truth),
            "fronts": [[name, _columns(fronts[k])] for name, fronts in shown.items()],
        }
        for k, truth in truths.items()
    ]
    return {"reference": "True front" if known else "Pooled reference front", "moments": moments}


def true_front(results: Results, case: tuple[str, float, float], environment: int) -> Array | None:
    """That of a built-in problem, if it has one. A user's module is not imported."""
    task = _task(results, case)
    if ":" in task.source[0]:
        return None
    problem = specs.benchmark(*task.source)
    return problem.front(task.job.environments(problem)[environment])


def _task(results: Results, case: tuple[str, float, float]) -> Task:
    return next(task for key, task in results._tasks.items() if key[: len(CASE)] == case)


def _columns(front: ArrayLike | None) -> list[list[float | None]]:
    points = np.asarray(front)
    return [_brief(column) for column in scores.thin(points, POINTS if points.shape[1] <= 3 else LINES).T]


def _brief(values: ArrayLike) -> list[float | None]:
    return [float(f"{value:.5g}") if np.isfinite(value) else None for value in np.asarray(values, dtype=float).tolist()]
