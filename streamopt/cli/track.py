"""`streamopt track`: a user's own problem, live."""

import importlib.util
import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from streamopt.cli.broker import BrokerOption, unless_refused, with_credentials
from streamopt.cli.logs import logging_as
from streamopt.cli.long_running import until_stopped
from streamopt.errors import InputError

if TYPE_CHECKING:
    from streamopt.search import Problem

log = logging.getLogger(__name__)


@with_credentials
def track(
    problem: Annotated[str, typer.Argument(metavar="FILE.py:NAME", help="A Problem, in a file or a module.")],
    broker: BrokerOption,
    algorithm: Annotated[str | None, typer.Option(metavar="A", help="One from `streamopt list`.")] = None,
    population: Annotated[int, typer.Option(metavar="N", help="The points in a generation.")] = 100,
    seed: Annotated[int | None, typer.Option(metavar="N", help="For the random numbers.")] = None,
    log_format: Annotated[Literal["text", "json"], typer.Option(help="With json, each line is one object.")] = "text",
    **credentials: str | None,
) -> None:
    """Follow the front of your own problem, with JSON on streamopt/NAME/env as its environment."""
    with logging_as(as_json=log_format == "json"):
        from streamopt.live.mqtt.connection import Broker
        from streamopt.live.tracking import Tracking
        from streamopt.search import Tracker
        from streamopt.search.algorithms import DEFAULT

        address = Broker.parse(broker, **credentials)
        source, _, name = problem.rpartition(":")
        if not source or not name.isidentifier():
            raise InputError(f"Give FILE.py:NAME, where NAME is a Problem in that file, not {problem!r}.")
        tracker = Tracker(_load(source, name), algorithm, population, seed)
        log.info("Tracking under streamopt/%s/ on %s. Ctrl-C stops it.", name, address, extra={"kind": "broker"})
        until_stopped(unless_refused(address, Tracking(name, tracker, algorithm or DEFAULT, address).run()))


def _load(source: str, name: str) -> "Problem":
    from streamopt.search.problem import as_problem
    from streamopt.text import import_fault

    if source.endswith(".py") and not Path(source).is_file():
        raise InputError(f"There is no file {source}.")
    try:
        module = _import(source)
    except (Exception, SystemExit) as error:  # the user's code may raise anything
        raise InputError(f"Cannot import {source} ({import_fault(error)}).") from None
    if not hasattr(module, name):
        raise InputError(f"{source} has no {name!r}. Define it: {name} = Problem(objectives, lower, upper).")
    return as_problem(getattr(module, name), name)


def _import(source: str) -> Any:
    """A module by its name, or a file, which can import its neighbours as a script can."""
    if not source.endswith(".py"):
        from streamopt.bench.problems.custom import resolve

        return resolve(f"{source}:")
    sys.path.append(str(Path(source).resolve().parent))
    spec = importlib.util.spec_from_file_location("_tracked", source)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
