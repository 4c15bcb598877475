"""The documentation's examples work, each page on its own, and its links lead somewhere.

`sh` blocks of the README and the manual are run. Commands that need a broker, root or the network go in `console`
blocks, of which only the flags are checked.
"""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import tomllib
from pathlib import Path
from urllib.parse import unquote

import pytest
import typer

from streamopt import cli
from streamopt.bench import Experiment
from streamopt.live.loopfile import load_loop

ROOT = Path(__file__).parents[1]
MANUAL = ["README.md", *sorted(f"docs/{page.name}" for page in ROOT.glob("docs/*.md"))]
PAGES = [*MANUAL, *sorted(page.relative_to(ROOT).as_posix() for page in ROOT.glob("benchmarks/**/*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page, language):
    return [code for named, code in FENCE.findall((ROOT / page).read_text()) if named == language]


def pages_with(*languages):
    return [page for page in PAGES if any(blocks(page, language) for language in languages)]


def commands(page, language="sh"):
    lines = "".join(blocks(page, language)).replace("\\\n", " ").splitlines()
    return [command for line in lines if (command := re.sub(r"^\$ |(^|\s)#.*", "", line).strip())]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.fixture
def checkout(tmp_path):
    """A checkout whose environment is set up already, and whose one test keeps `make test` from recursing."""
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy2(ROOT / name, tmp_path)
    for name in ("examples", "benchmarks"):
        (tmp_path / name).symlink_to(ROOT / name)
    for name in (".venv", "tests"):
        (tmp_path / name).mkdir()
    (tmp_path / ".venv/bin").symlink_to(Path(sys.executable).parent)
    for stamp in (".base", ".dev"):
        (tmp_path / ".venv" / stamp).touch()
    (tmp_path / "tests/test_import.py").write_text("def test_import():\n    import streamopt\n")
    return tmp_path


def test_the_readme_shows_how_to_try_test_and_tune():
    shown = set(commands("README.md"))
    assert {"make demo", "make test", ".venv/bin/streamopt tune examples/heater_step.csv"} <= shown


@pytest.mark.parametrize("command", sorted({command for page in MANUAL for command in commands(page)}))
def test_a_command_runs(command, checkout):
    """One that serves until it is stopped gets Ctrl-C once the dashboard is up."""
    assert "pip install" not in command, "This would change the environment under test."
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "start_new_session": True}
    activated = os.environ | {"PATH": f"{checkout / '.venv/bin'}{os.pathsep}{os.environ['PATH']}"}
    with subprocess.Popen(["bash", "-c", command], cwd=checkout, env=activated, **options) as process:
        (timer := threading.Timer(400, os.killpg, [process.pid, signal.SIGKILL])).start()
        output, served = "", False
        for line in process.stdout:
            output += line
            if line.startswith("Dashboard: http://127.0.0.1:"):
                served = True
                os.killpg(process.pid, signal.SIGINT)
    timer.cancel()
    assert output and "Traceback" not in output, output
    assert process.returncode in ((0, -signal.SIGINT) if served else (0,)), output


@pytest.mark.parametrize("page", pages_with("sh", "console"))
def test_commands_name_real_flags_and_files(page):
    known = typer.main.get_command(cli.app).commands
    for words in map(shlex.split, commands(page) + commands(page, "console")):
        files = [word.partition(":")[0] for word in words if word.startswith(("benchmarks/", "examples/"))]
        assert all((ROOT / file).exists() for file in files), words
        if words[0] == "streamopt":
            flags = {flag for parameter in known[words[1]].params for flag in parameter.opts}
            assert {word for word in words if word.startswith("--")} <= flags, words


@pytest.mark.parametrize("page", pages_with("toml"))
def test_the_toml_blocks_are_valid(page, tmp_path):
    """A block is an experiment file, a loop file, or further tables for the page's last loop file."""
    file, loop = tmp_path / "example.toml", ""
    for block in blocks(page, "toml"):
        keys = tomllib.loads(block)
        if "problems" in keys:
            file.write_text(block)
            Experiment.read(file)
        else:
            loop = block if "name" in keys else loop + block
            file.write_text(loop)
            load_loop(file)


@pytest.mark.parametrize("page", pages_with("json"))
def test_the_json_blocks_are_valid(page):
    for block in blocks(page, "json"):
        json.loads(block)


@pytest.mark.parametrize("page", pages_with("python"))
def test_the_python_blocks_run(page, checkout):
    (checkout / "page.py").write_text("\n".join(blocks(page, "python")))
    done = subprocess.run([sys.executable, "page.py"], cwd=checkout, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    page, broken = ROOT / page, []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", FENCE.sub("", page.read_text())):
        path, _, anchor = unquote(link).partition("#")
        target = (page.parent / path).resolve() if path else page
        exists = target.is_relative_to(ROOT.resolve()) and target.exists()
        if not exists or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_readme_lists_every_page_of_the_manual():
    assert set(MANUAL[1:]) <= set(re.findall(r"\]\(([^)#]+)\)", (ROOT / "README.md").read_text()))
