"""What every release stored still opens. tests/samples/make.py makes the samples."""

import json
import re
import runpy
import shutil
import sqlite3
import sys
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from streamlit.testing.v1 import AppTest

from streamopt import InputError, Tracker, bench
from streamopt.cli import main
from streamopt.live.loopfile import load_loop
from streamopt.live.retuner.supervisor import Supervisor

SAMPLES = Path(__file__).with_name("samples")
RELEASES = sorted(folder.name for folder in SAMPLES.glob("[0-9]*"))
MAKE = runpy.run_path(str(SAMPLES / "make.py"))


@pytest.fixture(params=RELEASES)
def sample(request, tmp_path, monkeypatch):
    folder = shutil.copytree(SAMPLES / request.param, tmp_path / request.param)
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def streamopt(monkeypatch, capsys):
    def call(line):
        monkeypatch.setattr(sys, "argv", ["streamopt", *line.split()])
        monkeypatch.setattr(sys, "path", sys.path.copy())
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return call


def query(text):
    with closing(sqlite3.connect("state/streamopt.db")) as db, db:
        return [row[0] for row in db.execute(text)]


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def test_this_release_has_samples_and_none_holds_a_path():
    assert version("streamopt") in RELEASES, "Store them with: python tests/samples/make.py"
    for release in RELEASES:
        for file, content in contents(SAMPLES / release).items():
            if file.suffix == ".npz":
                with np.load(file) as archive:
                    content = archive["header"].tobytes()
            assert not re.search(rb"/(tmp|home|root|work|Users|var)/|127\.0\.0\.1", content), file


async def test_the_service_resumes_from_the_state(sample, mosquitto):
    saved = json.loads(query("SELECT snapshot FROM loops")[0])
    before = saved["search"]["front"]
    async with MAKE["serving"]("loop.toml", "state", mosquitto.port) as session:
        front = await session.until("front")
        status = await session.until("status", state="holding")
        history = await session.until("history")
    assert front["model"] == before["model"] and front["seq"] > before["seq"] and front["points"]
    assert status["gains"]["kp"] == 0.5 and status["preference"]["limits"] == {"overshoot": 20}
    assert status["changes"] >= saved["search"].get("changes", saved["search"]["tracker"]["changes"]) > 0
    assert len(history["samples"]) > 400 and len(history["audit"]) == 5


def test_audit_and_replay_read_the_state(sample, streamopt):
    stored = contents("state")
    rows = json.loads(streamopt("audit state --json")[1])["audit"]
    assert [row["kind"] for row in rows] == ["sent", "confirmed", "sent", "confirmed", "changed"]
    assert len(streamopt("audit state")[1].splitlines()) == len(rows)
    status, out, _ = streamopt("replay state --json")
    (session,) = json.loads(out)["sessions"]
    assert (status, session["verdict"]) in [(0, "match"), (1, "differ")]  # digits vary with processor and release
    assert contents("state") == stored
    assert session["inputs"] == query("SELECT max(n) FROM inputs")[0] > 400
    learnt, told = (event["model"] for event in session["decisions"] if event["kind"] == "model_accepted")
    recorded = json.loads(query("SELECT model FROM models")[0])
    assert learnt["num"][-1] / learnt["den"][-1] == pytest.approx(recorded["num"][-1] / recorded["den"][-1], rel=0.05)
    assert told["delay"] == 12 and session["status"]["held"]


def test_bench_resumes_and_measures_the_stored_fronts(sample, streamopt, monkeypatch):
    monkeypatch.setattr("streamopt.bench.jobs.RELEASE", sample.name)  # another release would do the runs anew
    table, runs = pd.read_csv("results/experiment.csv"), contents("results/runs")
    status, _, err = streamopt("bench experiment.toml --workers 1")
    assert status == 0 and "4 runs, of which 4 are stored already" in err and contents("results/runs") == runs
    pd.testing.assert_frame_equal(pd.read_csv("results/experiment.csv")[table.columns], table)
    f1 = np.linspace(0, 1, 5000)
    true = np.column_stack([f1, 1 - np.sqrt(f1)])
    for front in bench.load("results").fronts("FDA1", 5, 10, "dnsga2-a", 1):
        assert len(front) and (front[:, 1] >= np.interp(front[:, 0], *true.T) - 0.01).all()


def test_the_dashboard_shows_the_results(sample):
    folder = str(sample / "results")  # in full, since the page caches by path
    page = AppTest.from_string(f"from streamopt.dashboard import bench_page; bench_page.show({folder!r})")
    page.run(timeout=120)
    assert not page.exception and not page.error
    assert "osd-srs@penalty" in str(list(page.dataframe[0].value.columns))


def test_the_loop_files_load_and_one_holds_the_gains_of_the_tune_document(sample):
    loop, front = load_loop("loop.toml"), json.loads(Path("tune.json").read_text())
    assert (loop.mode, loop.gains[:3], loop.search.population, loop.probe.hold) == ("approve", (0.4, 0.011, 0), 24, 60)
    point = front["points"][front["recommended"]]
    assert front["v"] == 1
    assert load_loop("tuned.toml").gains[:3] == pytest.approx([point[key] for key in ("kp", "ki", "kd")], rel=1e-3)


def test_a_tracker_carries_on(sample):
    saved, tracker = json.loads(Path("tracker.json").read_text()), Tracker(MAKE["PROBLEM"], "osd-srs", population=12)
    tracker.restore(saved)
    assert all(tracker.save()[key] == value for key, value in saved.items())
    assert tracker.step(3).x.size and tracker.preference_met and tracker.generation == saved["generation"] + 1


def test_a_newer_state_or_loop_file_is_refused_and_left_alone(sample, streamopt):
    snapshot = json.loads(query("SELECT snapshot FROM loops")[0])
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        Supervisor(load_loop("loop.toml"), print, snapshot | {"v": 99})
    query("PRAGMA user_version = 99")
    stored = Path("state/streamopt.db").read_bytes()
    for line in ("audit state", "replay state", "run loop.toml --state state"):
        status, _, err = streamopt(line)
        assert status == 2 and re.search("99.*Upgrade", err)
    assert Path("state/streamopt.db").read_bytes() == stored
    Path("loop.toml").write_text(Path("loop.toml").read_text().replace("version = 1", "version = 99"))
    with pytest.raises(InputError, match="version"):
        load_loop("loop.toml")


def test_newer_results_or_a_newer_tracker_are_refused(sample):
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        Tracker(MAKE["PROBLEM"]).restore(json.loads(Path("tracker.json").read_text()) | {"v": 99})
    run, manifest = next(Path("results").rglob("*.npz")), Path("results/experiment.experiment.json")
    np.savez(run, header=np.frombuffer(b'{"v": 99}', np.uint8))
    with pytest.raises(InputError, match=r"npz has format version 99.*Upgrade"):
        bench.load("results")
    manifest.write_text('{"v": 99}')
    with pytest.raises(InputError, match=r"json has format version 99.*Upgrade"):
        bench.load("results")
