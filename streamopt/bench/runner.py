"""Plans an experiment's runs, does those that are missing, and stores them."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from itertools import product
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

from streamopt.bench import jobs, pool, results, scores, specs, store
from streamopt.bench.experiment import Conditions, Experiment, Preference
from streamopt.bench.jobs import Job, Task
from streamopt.errors import InputError
from streamopt.search import Sphere, algorithms


def run(
    experiment: Experiment,
    out: str | Path = "results",
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> results.Results:
    """Do the runs that the folder `out` lacks, storing each as it ends, and return the whole experiment's results.

    Runs go to `workers` processes (by default one for each core; 1 is this process), or to the Dask `scheduler`.
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}.")
    folder = Path(out)
    tasks = list({task.job: task for task in _plan(experiment)}.values())
    results.declare(folder, experiment, tasks)
    left = [rest for task in tasks if (rest := _remainder(task, folder))]
    columns = "Runs", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), "left", TimeRemainingColumn()
    console = Console(stderr=True, quiet=not progress)
    console.print(f"{len(tasks)} runs, of which {len(tasks) - len(left)} are stored already.", highlight=False)
    with (
        Progress(*columns, console=console, refresh_per_second=2, speed_estimate_period=600, disable=not left) as bar,
        closing(pool.distribute(jobs.perform, left, workers=workers, scheduler=scheduler)) as finished,
    ):
        line = bar.add_task("", total=len(tasks), completed=len(tasks) - len(left))
        for place, content in finished:
            store.write(folder / left[place].job.path, content)
            bar.advance(line)
            state = bar.tasks[0]
            if not console.is_terminal and state.time_remaining and state.completed % max(10, len(tasks) // 50) == 0:
                remaining = timedelta(seconds=state.time_remaining)
                console.print(f"{state.completed} runs done, {remaining} left")  # a log shows no bar
    return results.load(folder, experiment.name)


def _plan(experiment: Experiment) -> Iterator[Task]:
    """Every run, a problem at a time. A wrong name is found here, before anything is run or written."""
    indicators = tuple(name for name in scores.chosen(experiment.indicators) if name in scores.MEASURED)
    for name in experiment.algorithms:
        algorithms.build(specs.algorithm(name))
        specs.handler(name)
    for spec in experiment.problems:
        given = experiment.conditions(spec)
        source = spec, given.variables, experiment.seed
        with specs.explaining_errors(f"The problem {spec}"):
            problem = specs.benchmark(*source)
            variables = len(problem.problem.box(problem.environment(0, 0.0))[0])
            spheres = {at: _sphere(experiment, given, at, problem.objectives, variables) for at in given.settings}
        codes = {name: jobs.code(spec, name) for name in experiment.algorithms}
        for (frequency, severity), number, name in product(given.settings, range(experiment.runs), codes):
            job = Job(
                problem=spec if ":" in spec else problem.name,
                algorithm=name,
                frequency=float(frequency),
                severity=float(severity),
                run=number + 1,
                seed=experiment.seed,
                clock=given.clock,
                first=float(given.first or frequency),
                changes=given.changes,
                variables=variables,
                population=given.population or (105 if problem.objectives == 3 else 100),
                code=codes[name],
                preference=_written(spheres[frequency, severity], name),
            )
            yield Task(job, source, indicators)


def _sphere(
    experiment: Experiment, given: Conditions, setting: tuple[float, float], objectives: int, variables: int
) -> Preference | None:
    """A setting's preference, checked."""
    sphere = given.preference(*setting)
    if sphere is None:
        needy = [name for name in experiment.algorithms if specs.handler(name)]
        needy += [name for name in scores.chosen(experiment.indicators) if name in scores.PREFERRED]
        if needy:
            raise InputError(f"{needy[0]} needs a preference at {setting}. Add `preferences` to the experiment file.")
        return None
    if len(Sphere(sphere.centre, sphere.radius, sphere.scale).centre) != objectives:
        raise InputError(f"the preference's centre needs {objectives} values, not {list(sphere.centre)}.")
    if sphere.decision is not None and len(sphere.decision) != variables:
        raise InputError(f"the preference's decision needs {variables} values, not {list(sphere.decision)}.")
    return sphere


def _written(sphere: Preference | None, algorithm: str) -> str:
    """As a job holds it: without a decision that it does not use, which would only change its digest."""
    if sphere is None:
        return ""
    is_used = sphere.decision is not None and specs.handler(algorithm) == "clone"
    return sphere.model_dump_json(exclude={"setting"} if is_used else {"setting", "decision"})


def _remainder(task: Task, folder: Path) -> Task | None:
    """What is left to do of a task: all of it, more indicators of its stored fronts, or nothing."""
    record = store.read(folder / task.job.path, fronts=False)
    if record is None:
        return task
    if record.pooled or set(task.indicators) <= set(record.measured):
        return None
    return replace(task, stored=store.read(folder / task.job.path))
