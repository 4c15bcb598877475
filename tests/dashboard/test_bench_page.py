import pytest
from streamlit.testing.v1 import AppTest

from streamopt.bench import Experiment, run


def page(folder):
    return AppTest.from_string(f"from streamopt.dashboard.bench_page import show\nshow({str(folder)!r})").run(
        timeout=60
    )


def test_an_empty_folder_says_what_to_run(tmp_path):
    assert "streamopt bench" in page(tmp_path / "none").info[0].value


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
