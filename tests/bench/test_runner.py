import asyncio
import contextlib
import importlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamopt import InputError
from streamopt.bench import Experiment, experiments, jobs, load, publish, run, store
from streamopt.bench.outputs import _csv
from streamopt.bench.tables import Best, Table
from streamopt.cli import main

SMALL = {"problems": ["FDA1"], "algorithms": ["osd-rdi", "osd-srs"], "runs": 2, "changes": 3, "population": 12}
OWN = """
import time
import numpy as np
from streamopt import Problem
from streamopt.search.osd import OSD

def moving(x, t):
    return np.column_stack([x[:, 0], 1 - x[:, 0] + (x[:, 1] - t) ** 2])

def slowly(x, t):
    time.sleep(0.001)
    return moving(x, t)

problem = Problem(moving, [0, 0], [1, 1])
slow = Problem(slowly, [0, 0], [1, 1])
broken = Problem(lambda x, t: moving(x, t) if t < 0.15 else 1 / 0, [0, 0], [1, 1])
infeasible = Problem(moving, [0, 0], [1, 1], constraints=lambda x, t: np.ones(len(x)))
many = Problem(lambda x, t: np.hstack([x, (1 - x - t) ** 2]), [0] * 3, [1] * 3)
bold = OSD(scale=0.9), "rdi"
"""


def bench(folder, **keys):
    return run(Experiment(**SMALL | keys), folder, workers=1)


def same(a, b):
    pd.testing.assert_frame_equal(*[r.environments.drop(columns="seconds") for r in (a, b)], check_exact=True)


def stored(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("runs/*/*/*.npz")}


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def own(tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    yield tmp_path / "own.py"
    sys.modules.pop("own", None)


@pytest.fixture
def start(own):
    def start(*arguments, **options):
        options = {"stderr": subprocess.DEVNULL, "env": os.environ | {"PYTHONPATH": str(own.parent)}} | options
        started.append(subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **options))
        return started[-1]

    started = []
    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def command(monkeypatch, capsys):
    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["streamopt", "bench", *map(str, arguments)])
        monkeypatch.setattr(os, "environ", os.environ.copy())
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, capsys.readouterr().err

    return command


def test_igd_is_the_distance_from_the_closed_form_front_to_the_stored_one(tmp_path):
    results = bench(tmp_path, first=25)
    rows = results.environments.query("algorithm == 'osd-srs' and run == 2")
    f1 = np.linspace(0, 1, 2000) ** 1.5
    truth = np.column_stack([f1, 1 - np.sqrt(f1)])
    fronts = results.fronts("FDA1", 10, 10, "osd-srs", 2)
    distances = [np.linalg.norm(truth[:, None] - front, axis=2).min(axis=1).mean() for front in fronts]
    assert rows["igd"].tolist() == pytest.approx(distances, rel=0.1)
    assert rows["generations"].tolist() == [25, 10, 10, 10]
    assert rows["detected"].tolist() == [0, 1, 1, 1]
    assert results.runs["igd"].iloc[-1] == pytest.approx(rows["igd"].mean())


def test_more_runs_algorithms_and_indicators_reuse_what_is_stored(tmp_path, monkeypatch):
    bench(tmp_path / "a", runs=1, algorithms=["osd-srs"], indicators=["igd"])
    before = stored(tmp_path / "a")
    bench(tmp_path / "a", indicators=["igd"])
    assert before.items() < stored(tmp_path / "a").items()
    fresh = bench(tmp_path / "b", indicators=["all"])
    monkeypatch.setattr(jobs, "_search", None)
    same(bench(tmp_path / "a", indicators=["all"]), fresh)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 2},
        {"changes": 2},
        {"first": 5},
        {"population": 14},
        {"variables": 5},
        {"clock": "evaluations"},
        {"settings": [(5, 10)]},
        {"settings": [(10, 5)]},
    ],
)
def test_a_changed_setting_is_never_mixed_with_old_results(tmp_path, change):
    bench(tmp_path / "a", runs=1)
    same(bench(tmp_path / "a", runs=1, **change), bench(tmp_path / "b", runs=1, **change))
    assert len(stored(tmp_path / "a")) == 4


def test_a_damaged_run_is_done_again_and_a_newer_format_is_left_alone(tmp_path, monkeypatch):
    first = bench(tmp_path)
    path = next(iter(stored(tmp_path)))
    path.write_bytes(path.read_bytes()[:200])
    assert len(load(tmp_path).runs) == 3
    same(bench(tmp_path), first)
    monkeypatch.setattr(store, "VERSION", 0)
    with pytest.raises(InputError, match="Upgrade"):
        store.read(path)


def test_own_code_gets_a_pooled_reference_and_an_edit_to_it_is_noticed(own, tmp_path):
    keys = {"problems": ["own:problem"], "runs": 1, "algorithms": ["own:bold"]}
    assert (bench(tmp_path, **keys).environments["igd"] == 0).all()  # alone, a run is its own reference
    both = bench(tmp_path, **keys | {"algorithms": ["own:bold", "osd-rdi"]})
    assert (both.runs["igd"] > 0).all()
    assert "Pooled reference front" in publish(both)[1][-1].read_text()
    own.write_text(OWN + "# edited\n")
    bench(tmp_path, **keys)
    assert len(stored(tmp_path)) == 2  # the old code is still what runs
    importlib.reload(sys.modules["own"])
    bench(tmp_path, **keys)
    assert len(stored(tmp_path)) == 3


def test_empty_fronts_and_estimated_volumes_are_reported_as_such(own, tmp_path):
    results = bench(tmp_path, problems=["own:infeasible", "own:many"], changes=1, indicators=["solutions", "igd", "hv"])
    assert (results.runs["solutions"] > 0).tolist() == [False] * 4 + [True] * 4
    tables = publish(results)[1][1].read_text()
    assert "| own:infeasible | (10, 10) | n/a | n/a |" in tables
    assert "Hypervolume (estimate)" in tables


def test_overrides_apply_whatever_the_case_of_a_problem(tmp_path):
    file = tmp_path / "trial.toml"
    file.write_text('problems = ["fda1"]\nalgorithms = ["osd"]\noverrides.FDA1.first = 3')
    assert Experiment.read(file, problems=["Fda1"]).conditions("Fda1").first == 3


def test_an_algorithm_is_found_in_the_current_folder_from_python_too(own, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [place for place in sys.path if place not in ("", str(tmp_path))])
    assert bench(tmp_path, algorithms=["own:bold"]).runs["algorithm"].tolist() == ["own:bold"] * 2


def test_it_runs_inside_an_event_loop(tmp_path):
    async def notebook():
        return bench(tmp_path / "a")

    same(asyncio.run(notebook()), bench(tmp_path / "b"))


def test_lists_may_be_spaced_joined_or_repeated_and_flags_override_the_file(command, tmp_path):
    file = tmp_path / "my trial.toml"
    file.write_text('problems = ["FDA1"]\nalgorithms = ["osd-lps"]\nruns = 5\nchanges = 1\noverrides.FDA1.first = 3')
    flags = "--problems FDA1 FDA4,dMOP1 --problems=JY2 --algorithms osd-rdi --algorithms osd-srs --settings 2,10 3,5"
    assert command(file, *flags.split(), "--runs", 1, "--workers", 1, "--out", tmp_path)[0] == 0
    assert experiments(tmp_path) == ["my_trial"]
    runs = pd.read_csv(tmp_path / "my_trial.csv")
    assert runs["problem"].unique().tolist() == ["FDA1", "FDA4", "dMOP1", "JY2"]
    assert runs["generations"].tolist() == [5, 5, 6, 6] + [4, 4, 6, 6] * 3
    manifest = json.loads((tmp_path / "my_trial.experiment.json").read_text())
    assert [job["population"] for job in manifest["runs"][::4]] == [100, 105, 100, 100]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--problems FDA11", "Did you mean 'FDA1'"),
        ("--algorithms own:absent", "absent"),
        ("--problems own:broken", "own.py, line"),
        ("--indicators igx", "Did you mean 'igd'"),
        ("--settings 10", "pairs"),
        ("--settings 10,0", "positive"),
        ("--runs 0", "runs"),
        ("--name a/b", "letters, digits"),
        ("--algorithms own:problem", "a name or a pair"),
        ("--control osd-lps", "control"),
        ("--out own.py", "Cannot write"),
        ("absent.toml", "Cannot read"),
        ("--scheduler unused", "distributed>="),
    ],
)
def test_bad_input_names_its_cause(command, own, monkeypatch, flags, message):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, error = command(*f"--problems FDA1 --algorithms osd-rdi --changes 2 --runs 1 --workers 1 {flags}".split())
    assert status == 2
    assert message in error


SLOW = {"problems": ["own:slow"], "runs": 8}
SLOW_FLAGS = "--problems own:slow --algorithms osd-rdi osd-srs --runs 8 --changes 3 --population 12"


def test_ctrl_c_stops_the_workers_and_resuming_gives_the_results_of_one_process(start, tmp_path):
    flags = f"streamopt bench {SLOW_FLAGS} --workers 2 --out a".split()
    process = start(*flags, stderr=subprocess.PIPE, text=True, start_new_session=True)
    wait_for(lambda: stored(tmp_path / "a"))
    os.killpg(process.pid, signal.SIGINT)
    error = process.communicate(timeout=60)[1]  # ends only when every worker has let go of the pipe
    assert (process.returncode, "Traceback" in error, "resumes" in error) == (130, False, True)
    assert 0 < len(load(tmp_path / "a").runs) < 16
    same(bench(tmp_path / "a", **SLOW), bench(tmp_path / "b", **SLOW))


def test_a_cluster_that_loses_a_worker_gives_the_same_table(start, tmp_path, free_port):
    distributed = pytest.importorskip("distributed")
    address, local = f"tcp://127.0.0.1:{free_port}", ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    start("dask", "scheduler", "--host", "127.0.0.1", "--port", free_port, *local)
    options = ["--host", "127.0.0.1", "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path, *local]
    workers = [start("dask", "worker", address, *options) for _ in range(2)]
    with contextlib.closing(distributed.Client(address, timeout=60, set_as_default=False)) as client:
        client.wait_for_workers(2, timeout=60)
    process = start(*f"streamopt bench {SLOW_FLAGS} --scheduler {address} --out a".split(), stdout=subprocess.DEVNULL)
    wait_for(lambda: len(stored(tmp_path / "a")) >= 2 or process.poll() is not None)
    workers[0].kill()
    assert len(stored(tmp_path / "a")) < 16
    assert process.wait(120) == 0
    alone = bench(tmp_path / "b", **SLOW)
    same(load(tmp_path / "a"), alone)
    assert (tmp_path / "a/results.md").read_text() == publish(alone)[1][1].read_text()


def test_a_cluster_without_workers_or_streamopt_is_named(start, tmp_path, free_port):
    pytest.importorskip("distributed")
    (tmp_path / "bare").mkdir()
    (tmp_path / "bare/streamopt.py").write_text("raise ModuleNotFoundError(\"No module named 'streamopt'\")")
    bare = {"cwd": tmp_path / "bare"}
    address, local = f"tcp://127.0.0.1:{free_port}", ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    start("dask", "scheduler", "--host", "127.0.0.1", "--port", free_port, *local, **bare)
    flags = f"streamopt bench --problems FDA1 --algorithms osd-rdi --runs 1 --scheduler {address} --out a".split()
    process = start(*flags, stderr=subprocess.PIPE, text=True)
    assert any(f"dask worker {address}" in line for line in process.stderr)
    start("dask", "worker", address, "--host", "127.0.0.1", "--no-nanny", *local, **bare)
    error = process.stderr.read()
    assert (process.wait(), "Install the same streamopt" in error, "Traceback" in error) == (2, True, False)


def test_the_shipped_experiments_are_valid():
    table4, others = map(
        Experiment.read, sorted(Path(__file__).parents[2].glob("benchmarks/papers/liu2021/liu-*.toml"))
    )
    assert (len(table4.problems), len(table4.settings), len(table4.algorithms)) == (13, 3, 7)
    assert table4.first is None  # the paper's eq. 8 gives the first environment no more time
    assert others.conditions("servo").settings == ((10, 10),)
    assert others.conditions("FDA1") == table4.conditions("FDA1")  # so that they share the runs of osd-srs


def test_a_clearly_worse_algorithm_is_marked_and_loses(tmp_path):
    for test in ("rank-sum", "kruskal", "t-test"):
        keys = {"algorithms": ["osd-restart", "osd-rdi"], "runs": 6, "first": 60, "population": 30, "test": test}
        lines = publish(bench(tmp_path, indicators=["igd"], **keys))[0].splitlines()
        row, tally, ranks, wins = ([cell.strip() for cell in line.split("|")[3:5]] for line in lines[4:8])
        assert (row[0][-1], row[1][:2], tally, ranks) == ("−", "**", ["0 / 1 / 0", ""], ["2.00", "1.00"])
        assert wins == ["0 / 3", "3 / 0"]  # the first environment is a tie, since the seeds are shared


def test_text_stays_text_in_tables_and_spreadsheets(tmp_path):
    table = Table("T", "", ["a_b|<i>", "100% & $"], [[Best("1 ≈"), "\\x"]], [])
    assert r"| a\_b\|\<i\> | 100% \& \$ |" in table.markdown()
    assert r"a\_b\textbar{}$<$i$>$ & 100\% \& \$ \\" in table.latex()
    assert r"\textbf{1 $\approx$} & \textbackslash{}x" in table.latex()
    assert "<i>" not in table.html()

    assert _csv(pd.DataFrame({"problem": ["=1+1"], "algorithm": ["@a"], "hv": [-1]})).endswith("'=1+1,'@a,-1,'@a\n")


def test_the_report_draws_its_plots_without_a_network(tmp_path, chromium):
    report = publish(bench(tmp_path, problems=["FDA1", "dMOP2"]))[1][-1]
    page, troubles = chromium.new_page(offline=True), []
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("request", lambda request: request.url.startswith("http") and troubles.append(request.url))
    page.goto(report.as_uri())
    page.select_option("#case", "dMOP2 (10, 10)")
    legends = {
        plot: page.locator(f"#{plot} .legendtext").all_text_contents() for plot in ("series", "fronts", "shares")
    }
    assert legends["series"] == ["osd-rdi", "osd-srs"]
    assert legends["fronts"] == ["True front", "osd-rdi", "osd-srs"]
    assert set(legends["shares"]) == {"RDI", "MDI", "LPS", "FPS", "PPS"}
    assert not troubles
