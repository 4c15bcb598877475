"""Install streamopt outside the checkout, make the install and the home folder read-only, and use it as a user would.

The wheel is built from the working tree; the git URL gives the last commit.
"""

import argparse
import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import Distribution, distribution, distributions
from pathlib import Path

from numba.core.caching import InTreeCacheLocator
from packaging.requirements import Requirement
from playwright.sync_api import Page, sync_playwright

from streamopt.notice import COMPILING

ROOT = Path(__file__).resolve().parents[1]
SHIPPED = {"streamopt": "streamopt", "plants": "streamopt/plants", "dashboard": "streamopt/dashboard"}
PINS = ["-c", ROOT / "constraints.txt"] if sys.version_info < (3, 12) else []
# Without its capabilities, root obeys file modes like anyone else.
MORTAL = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.getuid() == 0 else []
PATIENCE = 900  # seconds


def call(*command: object) -> None:
    subprocess.run(list(map(str, command)), check=True)


class Install:
    """A new virtual environment, and a user with a folder to work in, a temporary folder and nothing else."""

    def __init__(self, folder: Path, *, pip: bool) -> None:
        self.venv, self.home, self.work, temporary = (folder / name for name in ("venv", "home", "work", "tmp"))
        for place in (self.home, self.work, temporary):
            place.mkdir(parents=True)
        call(sys.executable, "-m", "venv", self.venv, *([] if pip else ["--without-pip"]))
        self.python, self.site = self.venv / "bin/python", next(self.venv.glob("lib/*/site-packages"))
        self.env = {"PATH": os.defpath, "HOME": str(self.home), "TMPDIR": str(temporary), "OMP_NUM_THREADS": "1"}

    def pip(self, *arguments: object) -> None:
        call(sys.executable, "-m", "pip", "--python", self.python, "-q", *arguments)

    @property
    def ours(self) -> Distribution:
        return next(iter(distributions(name="streamopt", path=[str(self.site)])))

    @contextmanager
    def sealed(self) -> Iterator[None]:
        folders = [self.home, *(Path(folder) for folder, _, _ in os.walk(self.venv))]
        try:
            for folder in folders:
                folder.chmod(0o555)
            for folder in (self.home, self.site / "streamopt/search"):
                assert subprocess.run([*MORTAL, "test", "!", "-w", folder]).returncode == 0, f"{folder} is writable"
            yield
        finally:
            for folder in folders:
                folder.chmod(0o755)

    @contextmanager
    def running(self, line: str) -> Iterator["subprocess.Popen[str]"]:
        print(f"  streamopt {line}", flush=True)
        command, pipe = [*MORTAL, self.venv / "bin/streamopt", *line.split()], subprocess.PIPE
        with subprocess.Popen(command, cwd=self.work, env=self.env, stdout=pipe, stderr=pipe, text=True) as process:
            (timer := threading.Timer(PATIENCE, process.kill)).start()
            try:
                yield process
            finally:
                timer.cancel()
                process.kill()

    def streamopt(self, line: str, status: int = 0) -> tuple[str, str]:
        with self.running(line) as process:
            out, errors = process.communicate()
        assert process.returncode == status and not re.search("Traceback|Warning|Matplotlib", errors), (
            process.returncode,
            errors,
        )
        return out, errors


def build_wheel(folder: Path) -> Path:
    litter = shutil.ignore_patterns(".*", "__pycache__", "build", "dist", "*.egg-info")
    source = shutil.copytree(ROOT, folder / "source", ignore=litter)
    call(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "--wheel-dir", folder, source)
    return next(folder.glob("*.whl"))


def borrow_dependencies(install: Install) -> None:
    """Copy from this environment what the wheel asks for and no more, so that an undeclared import still fails."""
    wanted, seen = [(text, "") for text in install.ours.requires or []], set()
    for text, extra in wanted:
        need = Requirement(text)
        if need.marker is None or need.marker.evaluate({"extra": extra}):
            found = distribution(need.name)
            for own in {(found.name, name) for name in ("", *need.extras)} - seen:
                seen.add(own)
                wanted += [(further, own[1]) for further in found.requires or []]
    for name in {name for name, _ in seen}:
        for file in distribution(name).files or []:
            if file.parts[0] != ".." and (source := Path(file.locate())).exists():
                (install.site / file).parent.mkdir(parents=True, exist_ok=True)
                try:
                    os.link(source, install.site / file)
                except OSError:
                    shutil.copy2(source, install.site / file)


def borrow_kernels(install: Install) -> None:
    """Those that the tests compiled. They are named by their source's digest, so only the right ones can be used."""
    cache = install.work / "kernels"
    install.env["NUMBA_CACHE_DIR"] = str(cache)
    for file in (ROOT / "streamopt").rglob("__pycache__/*.nb[ic]"):
        twin = install.site / file.parents[1].relative_to(ROOT) / "any.py"
        (folder := cache / InTreeCacheLocator.get_suitable_cache_subpath(str(twin))).mkdir(parents=True, exist_ok=True)
        shutil.copy(file, folder)


def check_files(install: Install) -> None:
    files = [file for file in install.ours.files or [] if not file.parts[0].endswith(".dist-info")]
    strays = [file for file in files if file.parts[0] != "streamopt" and file.parts[-2:] != ("bin", "streamopt")]
    assert not strays, f"installed outside the package: {strays}"
    for source, target in SHIPPED.items():
        for file in (ROOT / source).rglob("*"):
            if file.is_file() and "__pycache__" not in file.parts:
                assert (install.site / target / file.relative_to(ROOT / source)).exists(), f"{file} is not installed"
    install.pip("check")


def check_tune(install: Install, page: Page, *, cold: bool) -> None:
    shutil.copy(ROOT / "examples/heater_step.csv", install.work)
    out, errors = install.streamopt("tune heater_step.csv --json --report tune.html")
    assert len(json.loads(out)["points"]) > 10 and errors.count(COMPILING) in ((1,) if cold else (0, 1)), errors
    page.goto((install.work / "tune.html").as_uri())
    page.locator(".scatterlayer .trace").first.wait_for(state="attached")
    if cold:
        assert COMPILING not in install.streamopt("tune heater_step.csv")[1], "the kernels were not kept"


def check_bench(install: Install, page: Page, *, cold: bool) -> None:
    _, errors = install.streamopt(
        "bench --problems FDA1 --algorithms dnsga2-a osd-srs --runs 2 --changes 3 --workers 2"
    )
    assert errors.count(COMPILING) in ((1,) if cold else (0, 1)), errors
    page.goto((install.work / "results/results.html").as_uri())
    page.locator("table", has_text="osd-srs").first.wait_for()
    page.locator(".scatterlayer .trace").first.wait_for(state="attached")


def check_demo(install: Install, page: Page) -> None:
    with install.running("demo") as demo:
        assert demo.stdout and demo.stderr
        url = next((line.split()[1] for line in demo.stdout if line.startswith("Dashboard:")), None)
        assert url, demo.stderr.read()
        threading.Thread(target=demo.stdout.read, daemon=True).start()
        views = {
            "heater": ".st-key-recent .scatterlayer .trace",
            "Manual": "h1:has-text('Operate')",
            "Tune a log": "[data-testid=stFileUploader]",
            "Benchmarks": ".js-plotly-plot .trace",
        }
        for link, content in views.items():
            page.goto(url)
            page.get_by_role("link", name=link).first.click()
            page.locator(content).first.wait_for(state="attached")
            assert page.get_by_test_id("stException").count() == 0, page.inner_text("body")
        demo.send_signal(signal.SIGINT)
        errors = demo.stderr.read()
        assert (demo.wait(), errors) == (0, ""), errors


def check_plants(install: Install) -> None:
    for file in sorted((ROOT / "plants").glob("*.toml")):
        assert (
            f"simulated {file.stem} is running" in install.streamopt(f"demo {file.stem} --duration 2 --no-dashboard")[0]
        )


def remedies(install: Install) -> dict[str, list[str]]:
    """By the module that it should bring, the command that the error of each missing extra gives."""
    for file in ("plants/heater.toml", "examples/plc-modbus.toml", "examples/plc-opcua.toml"):
        shutil.copy(ROOT / file, install.work)
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    commands = {}
    for module, line in [
        ("distributed", f"bench --problems FDA2 --algorithms osd --out other --scheduler tcp://127.0.0.1:{port}"),
        ("distributed", f"run heater.toml --scheduler tcp://127.0.0.1:{port}"),
        ("prometheus_client", f"run heater.toml --metrics-port {port}"),
        ("pymodbus", f"bridge plc-modbus.toml --broker mqtt://127.0.0.1:{port}"),
        ("asyncua", f"bridge plc-opcua.toml --broker mqtt://127.0.0.1:{port}"),
    ]:
        errors = install.streamopt(line, status=2)[1]
        commands[module] = shlex.split(errors.partition("Install it with:")[2])
        assert str(install.python) in commands[module], errors
    return commands


def check(kind: str, folder: Path, page: Page) -> None:
    full = kind != "quick"
    install = Install(folder, pip=full)
    source = f"git+{ROOT.as_uri()}" if kind == "git" else build_wheel(folder)
    install.pip("install", *(PINS if full else ["--no-deps"]), source)
    if not full:
        borrow_dependencies(install)
        borrow_kernels(install)
    check_files(install)
    with install.sealed():
        assert install.streamopt("--version")[0].split() == ["streamopt", install.ours.version]
        check_tune(install, page, cold=full)
        check_bench(install, page, cold=full)
        check_demo(install, page)
        if full:
            check_plants(install)
        commands = remedies(install)
    if full:
        for module, command in commands.items():
            call(*command, "-q")
            call(install.python, "-c", f"import {module}")


def main() -> None:
    parser = argparse.ArgumentParser(".ci/check-install", description=__doc__)
    kinds = "wheel, git (by default both), or quick: the wheel, with the dependencies and kernels of this environment"
    parser.add_argument("kind", nargs="?", choices=["wheel", "git", "quick"], help=kinds)
    chosen = parser.parse_args().kind
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with sync_playwright() as playwright:
        program = shutil.which("chromium") or sys.exit("Install Chromium first.")
        page = playwright.chromium.launch(executable_path=program, args=quiet).new_page()
        page.set_default_timeout(PATIENCE * 1000 / 3)
        for kind in [chosen] if chosen else ["wheel", "git"]:
            print(f"{kind}: installing", flush=True)
            began = time.monotonic()
            with tempfile.TemporaryDirectory(prefix="streamopt-install-") as folder:
                check(kind, Path(folder), page)
            print(f"{kind}: passed in {time.monotonic() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
