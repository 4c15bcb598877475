import threading

import pytest
from streamlit.testing.v1 import AppTest

from streamopt.bench import Experiment, run
from streamopt.dashboard import bench_page


def page(folder, control=False):
    script = f"from streamopt.dashboard.bench_page import show\nshow({str(folder)!r}, control={control})"
    return AppTest.from_string(script).run(timeout=60)


def test_an_empty_folder_says_what_to_run(tmp_path):
    app = page(tmp_path / "none")
    assert "streamopt bench" in app.info[0].value
    assert not app.button  # a read-only dashboard starts nothing


def test_a_quick_run_fills_an_empty_folder_while_other_visitors_are_served(tmp_path, monkeypatch):
    monkeypatch.setattr(bench_page, "QUICK", bench_page.QUICK + " --runs 2 --changes 2 --population 20")
    bench_page._starter.submit((gate := threading.Event()).wait, 60)
    app = page(tmp_path / "new", control=True).button[0].click().run()
    other = page(tmp_path / "new", control=True)
    gate.set()
    assert "under way" in other.info[0].value
    assert not other.button
    assert bench_page._quick_runs[tmp_path / "new"].result(120) is None
    assert list(app.run(timeout=60).dataframe[0].value)[-2:] == ["osd-srs", "srs-plus"]


def test_a_quick_run_that_cannot_store_says_why_and_may_be_tried_again(tmp_path):
    (folder := tmp_path / "taken").write_text("a file")
    app = page(folder, control=True).button[0].click().run()
    bench_page._quick_runs[folder].result(120)
    assert "taken" in app.run().text[0].value
    assert "Traceback" not in app.text[0].value
    assert app.button


def test_a_damaged_experiment_is_named(tmp_path):
    (tmp_path / "a.experiment.json").write_text("{")
    assert "Cannot read" in page(tmp_path).text[0].value


def test_the_table_shows_the_stored_means_and_every_case_is_drawn(tmp_path):
    problems = ["FDA1", "FDA4", "FDA4/m4"]
    experiment = Experiment(problems=problems, algorithms=["osd-sadi", "osd-srs"], runs=2, changes=2, population=20)
    runs = run(experiment, tmp_path / "mine", workers=1).runs
    app = page(tmp_path)
    table = app.dataframe[0].value
    mean = runs.query("problem == 'FDA1' and algorithm == 'osd-srs'")["igd"].mean()
    assert float(table["osd-srs"][0].split()[0]) == pytest.approx(mean, rel=0.01)
    assert "osd-sadi (approximation)" in table
    for case in app.selectbox[2].options:
        charts = app.selectbox[2].select(case).run(timeout=60).get("plotly_chart")
        assert len(charts) == 3
        assert "True front" in charts[1].proto.spec
