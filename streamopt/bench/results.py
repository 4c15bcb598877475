"""A results folder as DataFrames."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from streamopt.bench import adherence, scores, store
from streamopt.bench.experiment import Experiment
from streamopt.bench.jobs import Job, Task
from streamopt.errors import InputError, unknown
from streamopt.search.population import Array

SUFFIX = ".experiment.json"
CASE = ["problem", "frequency", "severity"]
RUN = [*CASE, "algorithm", "run"]


@dataclass(frozen=True, eq=False)
class Results:
    """An experiment's finished runs.

    `environments` has a row for each environment of each run: problem, frequency, severity, algorithm, run,
    environment (from 0) and t, then the indicators, the costs, `detected` and a pooled response's `share_*`.
    """

    folder: Path
    experiment: Experiment
    environments: pd.DataFrame = field(repr=False)
    _tasks: dict[tuple[str, float, float, str, int], Task] = field(repr=False)

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row for each run: indicators averaged over its environments (so `igd` is MIGD), and costs summed."""
        groups = self.environments.groupby(RUN, sort=False)
        names = [name for name in scores.chosen(self.experiment.indicators) if name not in scores.COSTS]
        return groups[names].mean().join(groups[list(scores.COSTS)].sum()).reset_index()

    @cached_property
    def objectives(self) -> dict[str, int]:
        """How many objectives each problem has."""
        firsts = self.runs.drop_duplicates("problem")[RUN].itertuples(index=False)
        return {run.problem: self.fronts(*run)[0].shape[1] for run in firsts}

    def fronts(self, problem: str, frequency: float, severity: float, algorithm: str, run: int) -> list[Array]:
        """The objectives of one run's front at the end of each environment."""
        key = problem, frequency, severity, algorithm, run
        record = store.read(self.folder / self._tasks[key].job.path) if key in self._tasks else None
        if record is None:
            raise InputError(f"{self.folder} has no run {key}. Take one from the rows of `runs`.")
        return record.fronts


def declare(folder: Path, experiment: Experiment, tasks: Sequence[Task]) -> None:
    """Note which of the folder's runs make up the experiment."""
    manifest = {
        "v": store.VERSION,
        "experiment": experiment.model_dump(exclude_unset=True),
        "sources": {task.job.problem: task.source for task in tasks},
        "runs": [asdict(task.job) for task in tasks],
    }
    store.write(folder / (experiment.name + SUFFIX), json.dumps(manifest).encode())


def experiments(folder: str | Path) -> list[str]:
    """The names of the experiments in a results folder."""
    return sorted(path.name.removesuffix(SUFFIX) for path in Path(folder).glob(f"*{SUFFIX}"))


def load(folder: str | Path, name: str | None = None) -> Results:
    """The runs finished so far of the experiment `name`, which a folder with only one does not need.

    No user's module is imported.
    """
    folder, names = Path(folder), experiments(folder)
    if not names:
        raise InputError(f"{folder} holds no experiment. Give the folder that `streamopt bench --out` wrote.")
    if name is None and len(names) > 1:
        raise InputError(f"{folder} holds several experiments. Name one of: {', '.join(names)}.")
    if name is not None and name not in names:
        raise unknown("experiment", name, names)
    experiment, tasks = _manifest(folder / ((name or names[0]) + SUFFIX))
    cases = defaultdict(list)
    for key, task in tasks.items():
        cases[key[: len(CASE)]].append(task.job)
    frames = [frame for case in cases.values() if len(frame := _case(folder, case, experiment))]
    columns = dict.fromkeys([*RUN, "environment", "t", *scores.chosen(experiment.indicators), *scores.COSTS])
    table = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
    table = table.reindex(columns=[*columns, "detected", *table.filter(regex="^share_")])
    return Results(folder, experiment, table, tasks)


def _manifest(path: Path) -> tuple[Experiment, dict[tuple[str, float, float, str, int], Task]]:
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["v"] == store.VERSION:
            tasks = {
                tuple(run[key] for key in RUN): Task(Job(**run), tuple(manifest["sources"][run["problem"]]), ())
                for run in manifest["runs"]
            }
            return Experiment(**manifest["experiment"]), tasks
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"Cannot read {path}: {error}. Run the experiment again; its runs are reused.") from None
    raise InputError(f"{path} has format version {manifest['v']!r}, not {store.VERSION}. Upgrade streamopt.")


def _case(folder: Path, case: list[Job], experiment: Experiment) -> pd.DataFrame:
    """The rows of one problem at one setting, with the indicators that take more than one run to work out."""
    names = scores.chosen(experiment.indicators)
    compared = any(name in scores.COMPARED for name in names)
    records = {job: record for job in case if (record := store.read(folder / job.path, fronts=compared))}
    if not records:
        return pd.DataFrame()
    pooled = [record.fronts for record in records.values() if record.pooled]
    references = [scores.pool(fronts) for fronts in zip(*pooled, strict=True)]
    control = experiment.baseline
    controls = {job.run: record.fronts for job, record in records.items() if job.algorithm == control}
    runs = []
    for job, record in records.items():
        series = record.series | adherence.derived(record.series)
        if record.pooled:
            lacking = [name for name in names if name in scores.MEASURED and name not in record.measured]
            series = scores.score(record.fronts, references, lacking) | series
        if compared and job.algorithm != control and job.run in controls:
            series |= scores.compare(record.fronts, controls[job.run])
        runs.append(series)
    k = np.arange(case[0].changes + 1)
    missing = np.full(len(k), np.nan)
    keys = {key: np.repeat([getattr(job, key) for job in records], len(k)) for key in RUN}
    times = {"environment": np.tile(k, len(runs)), "t": np.tile(k / case[0].severity, len(runs))}
    found = dict.fromkeys(name for series in runs for name in series)
    return pd.DataFrame(
        keys | times | {name: np.concatenate([run.get(name, missing) for run in runs]) for name in found}
    )
