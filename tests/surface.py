"""The public surface, a fact to a line, read from the running product. docs/python.md says what is public.

python tests/surface.py             adds what is new to surface.txt, and removes nothing
python tests/surface.py --afresh    also forgets what has gone, which breaks a promise once that has been released
"""

import asyncio
import inspect
import json
import re
import runpy
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Literal, get_args, get_origin
from urllib.request import ProxyHandler, build_opener

import numpy as np
import typer
from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel

import streamopt
from streamopt import bench, cli
from streamopt.bench import problems, scores
from streamopt.live.intake.types import Command
from streamopt.live.loopfile.tables import LoopFile
from streamopt.plants import PLANTS
from streamopt.search import algorithms
from streamopt.search.preference import handlers
from streamopt.tuning.forms import FORMS, form_named
from streamopt.tuning.goal import OBJECTIVES
from streamopt.tuning.preference import Preference

ROOT = Path(__file__).parents[1]
RECORD = ROOT / "tests/surface.txt"
MAKE = runpy.run_path(str(ROOT / "tests/samples/make.py"))
SAMPLE = min((ROOT / "tests/samples").glob("[0-9]*"))

PACKAGES = ("streamopt", "streamopt.search", "streamopt.engine", "streamopt.bench", "streamopt.bench.problems")
# The public members of each class. With "()" its constructor is public too; the others are only handed to users.
MEMBERS = {
    "Advice": "gains plant delay controller fit warnings comparison forms front as_message loop_file",
    "Benchmark": "() name problem objectives environment front reference",
    "Clock": "()",
    "Experiment": "read",
    "Front": "x f __len__",
    "Optimizer": "start step",
    "Population": "x f g violation labels __len__ __getitem__ __add__",
    "Problem": "()",
    "Response": "respond",
    "Results": "runs environments fronts",
    "Retuner": "() feed",
    "Run": "size lower upper rng sentries uniform evaluate",
    "Sphere": "() centre radius scale excess",
    "Tracker": "() step save restore bootstrap evaluations generation changes members converged shares threshold "
    "shift preference handler preference_met preference_moved",
    "Update": "env front changed converged",
}
PARTS = "gains.kp gains.ki gains.kd gains.tf fit.fit fit.model.num fit.model.den fit.model.delay"
BY_NAME = re.compile(r"\.(shares|scores|limits|centre|scale|numbers)$")  # objects whose keys are data


def signature(name, function):
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    yield f"{name} requires ({', '.join(p.name for p in given if p.default is p.empty and 'VAR' not in p.kind.name)})"
    for place, p in enumerate(given):
        default = f"={p.default!r}" if isinstance(p.default, str | int | float | None) else ""
        yield f"{name} takes {p.name}{default}"
        if p.kind is p.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {p.name} in place {place + 1}"


def members(kind):
    made = streamopt.Tracker(MAKE["PROBLEM"])
    known = {*dir({"Tracker": made, "Run": made._run}.get(kind.__name__, kind)), *inspect.get_annotations(kind)}
    if issubclass(kind, Exception):
        yield from (f"{kind.__name__} is a {base.__name__}" for base in kind.__mro__[1:-2])
    for name in MEMBERS.get(kind.__name__, "").split():
        found = getattr(kind, name, None)
        if name == "()":
            yield from signature(kind.__name__, kind)
        elif name in known:
            yield f"{kind.__name__}.{name}"
            if inspect.isroutine(found) and callable(found) and found.__name__ == name:
                yield from signature(f"{kind.__name__}.{name}", found)


def python():
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            found = getattr(package, name)
            yield f"{package.__name__}.{name}"
            yield from members(found) if inspect.isclass(found) else signature(f"{package.__name__}.{name}", found)
    t = np.arange(200.0)
    advice = streamopt.tune(t, t >= 10, 1 - np.exp(-np.maximum(t - 13, 0) / 20))
    for path in PARTS.split():
        part = advice
        for name in path.split("."):
            part = getattr(part, name)
        yield f"Advice.{path}"
    row = advice.comparison["SIMC"]
    yield from (f"Advice.comparison[].{name}" for name in ("gains", "numbers", "scores", "notes") if hasattr(row, name))
    yield from (f"Advice.comparison[{name!r}]" for name in advice.comparison)


def imports():
    """Each import that a release's manual or examples showed, and that still works."""
    for fact in recorded("imports"):
        exec(fact, {})
        yield fact


def commands():
    group = typer.main.get_command(cli.app)
    for name, command in {"streamopt": group, **group.commands}.items():
        needed = [p.opts[0] if p.param_type_name == "option" else "ARGUMENT" for p in command.params if p.required]
        yield f"{name} requires ({', '.join(needed)})"
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        hints = inspect.signature(command.callback, eval_str=True).parameters
        for p in command.params:
            labels = [f"argument {arguments.index(p) + 1}"] if p in arguments else p.opts
            for label in labels:
                takes = "alone" if getattr(p, "is_flag", False) else "with a value"
                yield f"{name} {label} {takes}" + ("" if p.default is None else f", by default {p.default}")
                yield from (f"{name} {label} {choice}" for choice in _choices(hints[p.name].annotation))
                if p.multiple or p.nargs != 1:
                    yield f"{name} {label} repeats"


def _within(annotation):
    yield annotation
    for inner in get_args(annotation):
        yield from _within(inner)


def _choices(annotation):
    return [choice for kind in _within(annotation) if get_origin(kind) is Literal for choice in get_args(kind)]


def keys(place, table):
    fields = {name: field for name, field in table.model_fields.items() if name != "numbers"}  # the form's own keys
    yield f"{place} requires ({', '.join(name for name, field in fields.items() if field.is_required())})"
    for name, field in fields.items():
        plain = isinstance(field.default, str | int | float | tuple)
        yield f"{place}.{name}" + (f" = {field.default!r}" if plain else "")
        yield from (f"{place}.{name} may be {choice!r}" for choice in _choices(field.annotation))
        for kind in _within(field.annotation):
            if get_origin(kind) is None and inspect.isclass(kind) and issubclass(kind, BaseModel):
                yield from keys(f"{place}.{name}", kind)


def files():
    yield from keys("loop", LoopFile)
    yield from keys("experiment", bench.Experiment)


def names():
    lists = {
        "algorithm": algorithms.names(),
        "handler": handlers.HANDLERS,
        "indicator": scores.ALL,
        "objective": OBJECTIVES,
        "optimizer": algorithms.OPTIMIZERS,
        "plant": PLANTS,
        "problem": problems.names(),
        "response": algorithms.RESPONSES,
        "form": [f"{name} ({', '.join(term.key for term in form_named(name).terms)})" for name in FORMS],
    }
    return (f"{kind} {name}" for kind, entries in lists.items() for name in entries)


def fields(place, value):
    """Each field of a JSON value, with its type. A null shows only that the field is there."""
    yield place
    if place == "claim.handover":  # a stored format with a version of its own, which only services read
        return
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from fields(f"{place}.{'*' if BY_NAME.search(place) else key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from fields(f"{place}[]", inner)
    elif value is not None:
        yield f"{place} is {({bool: 'a boolean', str: 'text'}).get(type(value), 'a number')}"


def outputs():
    log = str(ROOT / "examples/heater_step.csv")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "flat.csv").write_text("t,op,pv\n" + "".join(f"{t},40,50\n" for t in range(100)))
        cases = {
            "tune": ["tune", log, "--json"],
            "tune-refused": ["tune", "flat.csv", "--json"],
            "tune-unreadable": ["tune", "absent.csv"],
            "tune-bad-flag": ["tune", "--absent"],
            "audit": ["audit", SAMPLE / "state", "--json"],
            "replay": ["replay", log, "--json"],
        }
        for name, arguments in cases.items():
            done = subprocess.run([*MAKE["STREAMOPT"], *arguments], cwd=folder, capture_output=True)
            yield f"{name} exits with {done.returncode}"
            if "--json" in arguments:
                facts = fields(name, json.loads(done.stdout))
                yield from (fact for fact in facts if name != "replay" or fact.count(".") <= 2)  # the rest are messages
    results = bench.load(SAMPLE / "results")
    for table in ("runs", "environments"):
        yield from (f"Results.{table} has {name}" for name in getattr(results, table) if not name.startswith("share_"))


def metrics(port):
    with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics") as page:
        families = text_string_to_metric_families(page.read().decode())
    samples = [(family.type, sample) for family in families for sample in family.samples]
    return {
        f"metric {sample.name} ({', '.join(sorted(sample.labels))}) is a {kind}"
        for kind, sample in samples
        if sample.name.startswith("streamopt_") and not sample.name.endswith("_created")
    }


async def live(port):
    """What a real service publishes, logs and counts."""
    watched = MAKE["CONFTEST"]["unused_port"]()
    flags = "--log-format", "json", "--metrics-port", str(watched)
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w+") as log:
        (loop_file := Path(folder, "loop.toml")).write_text(MAKE["LOOP"])
        async with MAKE["serving"](loop_file, Path(folder, "state"), port, *flags, log=log) as session:
            await MAKE["operate"](session, loop_file)
            facts = metrics(watched)
        log.seek(0)
        facts.update(fact for line in log for fact in fields("log", json.loads(line)))
    facts.update(keys("command", Command), keys("preference", Preference))
    for topic, message in session.heard:
        leaf = topic.removeprefix(MAKE["ROOT"])
        if leaf not in ("command", "preference"):
            facts.update(fields(f"events({message['kind']})" if leaf == "events" else leaf, message))
    # One session cannot reach every state and kind of event, so these are the documented ones that the code has.
    code = "".join(file.read_text() for file in (ROOT / "streamopt/live").rglob("*.py"))
    for title, rows in re.findall(
        r"^\| (state|kind) \|.*\n((?:\|.*\n)+)", (ROOT / "docs/reference.md").read_text(), re.M
    ):
        words = re.findall(r"`(\w+)`", " ".join(row.split("|")[1] for row in rows.splitlines()))
        facts.update(f"{title} {word}" for word in words if f'"{word}"' in code)
    return facts


AREAS = {"python": python, "imports": imports, "commands": commands, "files": files, "names": names, "outputs": outputs}


def recorded(area):
    lines = RECORD.read_text().splitlines()
    return {line.removeprefix(f"{area}: ") for line in lines if line.startswith(f"{area}: ")}


if __name__ == "__main__":
    if sys.argv[1:] not in ([], ["--afresh"]):
        sys.exit(__doc__)
    with MAKE["mosquitto"]() as port:
        found = {area: set(read()) for area, read in AREAS.items()} | {"live": asyncio.run(live(port))}
    kept = {area: set() if sys.argv[1:] else recorded(area) for area in found}
    RECORD.write_text("".join(f"{area}: {fact}\n" for area in found for fact in sorted(found[area] | kept[area])))
