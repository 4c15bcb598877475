"""Later releases keep what is public. surface.py reads it from the product, and surface.txt is the record."""

import re
import runpy
import subprocess
import sys
import tomllib
import warnings
from importlib import import_module
from pathlib import Path

import pytest
import typer

from streamopt import cli, errors

ROOT = Path(__file__).parents[1]
SURFACE = runpy.run_path(str(ROOT / "tests/surface.py"))
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
GONE = "Users rely on these, which have gone or changed. Put them back:\n"
NEW = "If these are meant to be public for good, record them with `make surface`:\n"


def additions(area, found):
    recorded = SURFACE["recorded"](area)
    assert recorded and not recorded - found, GONE + "\n".join(sorted(recorded - found))
    return "\n".join(sorted(found - recorded))


@pytest.mark.parametrize("area", SURFACE["AREAS"])
def test_the_surface_is_as_recorded(area):
    new = additions(area, set(SURFACE["AREAS"][area]()))
    assert not new, NEW + new


async def test_the_service_keeps_its_topics_fields_and_metrics(mosquitto):
    if new := additions("live", await SURFACE["live"](mosquitto.port)):
        warnings.warn(NEW + new, stacklevel=1)  # a busy machine can show a field that is usually null


def test_the_api_page_has_every_public_name():
    quoted = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", (ROOT / "docs/python.md").read_text()))))
    exported = {name for package in SURFACE["PACKAGES"] for name in import_module(package).__all__}
    members = {name for names in SURFACE["MEMBERS"].values() for name in names.split() if name[0].isalpha()}
    assert not (exported | members) - quoted


def test_help_and_version_load_no_heavy_library():
    lines = [["--version"], ["--help"], *([name, "--help"] for name in typer.main.get_command(cli.app).commands)]
    script = f"""
import sys
from streamopt.cli import app
assert "pydantic" not in sys.modules  # Typer loads it later, to read a value
for line in {lines}:
    app(line, "streamopt", standalone_mode=False)
print(*sys.modules, file=sys.stderr)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    heavy = {"control", "distributed", "numba", "numpy", "paho", "pandas", "plotly", "streamlit"}
    assert not heavy & set(done.stderr.split())
    assert done.stdout.startswith(f"streamopt {PROJECT['version']}\n") and done.stdout.count("Usage:") == len(lines) - 1


@pytest.mark.parametrize("has_pip", [True, False])
@pytest.mark.parametrize("extra", errors.EXTRAS)
def test_a_missing_extra_names_its_requirement_and_this_interpreter(extra, has_pip, monkeypatch):
    monkeypatch.setattr(errors, "find_spec", lambda name: has_pip)
    monkeypatch.setattr(sys, "executable", "/my env/python")
    (requirement,) = PROJECT["optional-dependencies"][extra]
    installer = "'/my env/python' -m pip install" if has_pip else "uv pip install --python '/my env/python'"
    assert str(errors.missing_extra("--flag", extra)).endswith(f"{installer} '{requirement}'")
