import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import streamopt
from streamopt.cli import main
from streamopt.errors import RefusalError
from streamopt.plants import valve
from streamopt.tuning.advice import fitness
from streamopt.tuning.health import Finding, Health
from streamopt.tuning.logs import read_log

EXAMPLES = Path(__file__).parents[2] / "examples"
STICKY, STEP = EXAMPLES / "sticky_valve.csv", EXAMPLES / "heater_step.csv"


@pytest.fixture
def command(monkeypatch, capsys):
    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["streamopt", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return command


@pytest.fixture
def folder(tmp_path):
    rng = np.random.default_rng(0)
    rows = np.c_[np.arange(1000), rng.normal(40, 0.05, 1000), rng.normal(50, 0.03, 1000), np.arange(1000) >= 400]
    np.savetxt(tmp_path / "calm.csv", rows, delimiter=",", header="t,pv,op,hand", comments="")
    shutil.copy(STICKY, tmp_path / "sticky.csv")
    (tmp_path / "notes.txt").write_text("No log.\n")
    return tmp_path


def test_a_folder_is_ranked_and_a_stray_file_does_not_stop_it(command, folder):
    status, out, _ = command("diagnose", folder, "--json")
    answer = json.loads(out)
    worst, best = answer["logs"]
    assert (status, answer["v"], worst["file"], best["findings"]) == (0, 1, str(folder / "sticky.csv"), [])
    bands = [x["band"] for x in worst["findings"] if x["kind"] == "stiction"]
    assert bands == [pytest.approx(valve.STATIC + valve.SLIDING, rel=0.4)]
    assert [x["file"] for x in answer["unread"]] == [str(folder / "notes.txt")]
    text = command("diagnose", folder)[1]
    assert text.index("stiction") < text.index("calm.csv: nothing found") < text.index("notes.txt: not read")


@pytest.mark.parametrize("names", [["notes.txt"], ["absent.csv"], ["notes.txt", "absent.csv"]])
def test_it_fails_when_it_can_read_no_log(command, folder, names):
    status, out, _ = command("diagnose", *(folder / name for name in names), "--json")
    assert (status, json.loads(out)["logs"]) == (2, [])


def test_a_column_gives_the_time_in_manual(command, folder):
    out = command("diagnose", folder / "calm.csv", "--manual", "hand", "--json")[1]
    assert json.loads(out)["logs"][0]["figures"]["manual_share"] == pytest.approx(0.6, abs=0.01)


def test_the_report_never_replaces_a_log(command, folder):
    assert command("diagnose", folder, "--report", folder / "sticky.csv", "--force")[0] == 2
    assert (folder / "sticky.csv").read_bytes() == STICKY.read_bytes()


def test_the_report_draws_offline_and_keeps_names_as_text(command, folder, chromium):
    (folder / "sticky.csv").rename(folder / "<i>sticky.csv")
    (folder / "notes.txt").rename(folder / "<i>notes.txt")
    report = folder / "report.html"
    assert command("diagnose", folder, "--report", report)[0] == 0
    page, requests = chromium.new_page(), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(report.as_uri())
    page.locator("#chart1 .js-line").first.wait_for(state="attached")
    assert "1. <i>sticky.csv" in page.inner_text("body")
    assert (page.locator("i").count(), requests) == (0, [report.as_uri()])


def test_tune_refuses_a_limit_cycle_and_names_the_valve(command):
    status, _, err = command("tune", STICKY)
    assert status == 3
    assert "valve" in err


def test_tune_does_not_warn_of_a_sound_step_test(command):
    assert json.loads(command("tune", STEP, "--json")[1])["warnings"] == []


def test_tune_warns_of_a_narrow_band_and_refuses_a_wide_one(monkeypatch):
    log = read_log(STEP)

    def tuned(share):
        band = {"band": share * np.ptp(log.op)}
        findings = Finding("stiction", "It sticks.", band), Finding("manual", "M."), Finding("saturation", "S.")
        monkeypatch.setattr(fitness, "diagnose", lambda *_, **__: Health(findings))
        return streamopt.tune(log.t, log.op, log.pv)

    assert tuned(0.1).warnings == ("It sticks.",)
    with pytest.raises(RefusalError, match="describe the valve"):
        tuned(0.5)
