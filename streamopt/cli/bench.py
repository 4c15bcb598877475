"""`streamopt bench`."""

import os
import re
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from streamopt.errors import InputError

LISTS = ("--problems", "--algorithms", "--indicators", "--settings")


class ListsCommand(TyperCommand):
    """Lets a list follow its flag, as in `--problems FDA1 FDA2`, by repeating the flag."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spread: list[str] = []
        flag = ""
        for word in args:
            if word.startswith("-"):
                flag = word.partition("=")[0]
            elif flag in LISTS and spread[-1] != flag and not word.endswith(".toml"):
                spread.append(flag)
            spread.append(word)
        return super().parse_args(ctx, spread)


def _option(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


def bench(
    file: Annotated[Path | None, typer.Argument(metavar="[EXPERIMENT.toml]", help="Flags override its keys.")] = None,
    problems: Annotated[list[str] | None, _option("Names from `streamopt list`, or module:object.", "NAME...")] = None,
    algorithms: Annotated[list[str] | None, _option("Names, or module:object.", "NAME...")] = None,
    runs: Annotated[int | None, _option("Runs of each algorithm in each case (10).", "N")] = None,
    settings: Annotated[list[str] | None, _option("Pairs of frequency and severity (10,10).", "F,S...")] = None,
    changes: Annotated[int | None, _option("Changes in a run (30).", "N")] = None,
    clock: Annotated[str | None, _option("What frequency counts: generations, evaluations or seconds.", "UNIT")] = None,
    first: Annotated[float | None, _option("Length of the first environment (the frequency).", "X")] = None,
    variables: Annotated[int | None, _option("Decision variables (each problem's own).", "N")] = None,
    population: Annotated[int | None, _option("Members (100; 105 for three objectives).", "N")] = None,
    seed: Annotated[int | None, _option("Seed of the whole experiment (1).", "N")] = None,
    indicators: Annotated[list[str] | None, _option("Names, or all (igd hv spacing).", "NAME...")] = None,
    control: Annotated[str | None, _option("The algorithm that others are tested against (the last).", "NAME")] = None,
    test: Annotated[str | None, _option("rank-sum (default), kruskal or t-test.", "NAME")] = None,
    alpha: Annotated[float | None, _option("Significance level (0.05).", "X")] = None,
    name: Annotated[str | None, _option("Stem of the output files (the file's, or results).", "NAME")] = None,
    out: Annotated[Path, _option("Folder for runs, tables and the report (results).", "DIR")] = Path("results"),
    workers: Annotated[int | None, _option("Worker processes (one for each core).", "N")] = None,
    scheduler: Annotated[str | None, _option("Send the runs to this Dask scheduler.", "URL")] = None,
) -> None:
    """Compare algorithms on benchmark problems. Run it again to resume."""
    given = {key: value for key, value in locals().items() if value is not None}
    keys = {key: value for key, value in given.items() if key not in ("file", "out", "workers", "scheduler")}
    for key in keys.keys() & {"problems", "algorithms", "indicators"}:
        keys[key] = " ".join(keys[key]).replace(",", " ").split()
    if settings:
        keys["settings"] = _pairs(" ".join(settings))
    try:
        _conduct(file, keys, out, workers, scheduler)
    except KeyboardInterrupt:
        print(f"Stopped. Finished runs are kept in {out}; the same command resumes.", file=sys.stderr)
        raise typer.Exit(130) from None


def _pairs(text: str) -> list[tuple[str, str]]:
    numbers = re.findall(r"[^\s,:()\[\]]+", text)
    if len(numbers) % 2:
        raise InputError(f"--settings takes pairs of frequency and severity, such as 10,10 20,10, not {text!r}.")
    return list(zip(numbers[::2], numbers[1::2], strict=True))


def _conduct(file: Path | None, keys: dict[str, Any], out: Path, workers: int | None, scheduler: str | None) -> None:
    from streamopt.parallel import ONE_THREAD

    os.environ.update(ONE_THREAD)  # before NumPy loads, since one worker means this process

    from streamopt.bench import Experiment, publish, run

    experiment = Experiment.read(file, **keys) if file else Experiment(**keys)
    results = run(experiment, out, workers=workers, scheduler=scheduler, progress=True)
    summary, paths = publish(results)
    print(summary)
    print("Wrote", ", ".join(map(str, paths)))
