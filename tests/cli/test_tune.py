import json
import subprocess
import sys
from pathlib import Path

import control
import numpy as np
import pytest

import streamopt
from streamopt.cli import main
from streamopt.live.loopfile import Loop, load_loop
from streamopt.tuning.advice.textbook import RULES

SAMPLE = Path(__file__).parents[2] / "examples" / "heater_step.csv"


@pytest.fixture
def tune(monkeypatch, capsys):
    def tune(*arguments):
        monkeypatch.setattr(sys, "argv", ["streamopt", "tune", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return tune


def test_the_recommendation_is_robust_on_the_plant_behind_the_sample(tune):
    status, out, _ = tune(SAMPLE, "--json", "--structure", "pi", "--max-ms", 1.5, "--sample-time", 0.1)
    front = json.loads(out)
    best = front["points"][front["recommended"]]
    s = 1j * np.logspace(-3, 1, 2000)
    ms = np.abs(1 / (1 + (best["kp"] + best["ki"] / s) * 1.2 * np.exp(-9 * s) / (80 * s + 1))).max()
    assert (status, best["kd"]) == (0, 0)
    assert ms == pytest.approx(best["ms"], rel=0.03)
    assert max(point["ms"] for point in front["points"]) <= 1.5


def test_the_text_names_columns_as_they_are_and_is_repeatable(tune, tmp_path):
    log = tmp_path / "log.csv"
    log.write_bytes(SAMPLE.read_bytes().replace(b"Heater (%)", b"Heater [/bold]"))
    status, out, _ = tune(log)
    assert status == 0
    for part in ("'Heater [/bold]'", "first order", "gain 1.2 °C per op, lag 79.9 s", "op = kp e + ki"):
        assert part in out
    assert tune(log)[1] == out


@pytest.mark.parametrize("form", ["parallel", "klipper", "pid-compact"])
def test_the_default_text_fits_one_screen_and_details_add_the_rest(tune, form):
    flags = SAMPLE, "--present", "2,20" if form == "pid-compact" else "2,0.02", "--form", form
    lines, details = tune(*flags)[1].splitlines(), tune(*flags, "--details")[1]
    assert len(lines) < 24
    assert max(map(len, lines)) <= 80
    assert {"model", "spread", "use", "expect", "margins", "before", "why"} <= {line[:9].strip() for line in lines}
    for part in ("<- recommended", "SIMC", "tasmota"):
        assert part in details
        assert part not in str(lines)


def test_help_is_grouped_and_has_examples(tune):
    out = tune("--help")[1]
    assert out.index("The controller:") < out.index("--setpoint-weight") < out.index("The goal:") < out.index("--focus")
    assert "Examples:\n  streamopt tune" in out


@pytest.mark.parametrize(("num", "den"), [("2", "30,1"), ("-0.1", "8,1,0"), ("-4,1", "200,30,1")])
def test_python_control_confirms_the_margins(tune, num, den):
    front = json.loads(tune(f"--num={num}", "--den", den, "--delay", 5, "--sample-time", 0.01, "--json")[1])
    best, s = front["points"][front["recommended"]], control.tf("s")
    pid = best["kp"] + best["ki"] / s + best["kd"] * s / (best["tf"] * s + 1)
    omega = np.logspace(-3, 0.5, 2000)
    loop = (pid * control.tf(front["model"]["num"], front["model"]["den"]))(1j * omega) * np.exp(-5j * omega)
    gains, phases, _, _, crossovers, _ = control.stability_margins(control.frd(loop, omega), returnall=True)
    truth = {"gain": min(gains[gains > 1]), "phase": min(phases), "delay": min(np.radians(phases) / crossovers)}
    assert front["margins"] == pytest.approx(truth, rel=0.01)


def test_focus_and_weight_reach_the_message_and_the_loop_file(tune, tmp_path):
    flags = "--model", "2,30,5", "--focus", "load", "--setpoint-weight", 0.5
    front = json.loads(tune(*flags, "--json", "--loop-file", tmp_path / "a.toml")[1])
    loop = load_loop(tmp_path / "a.toml")
    assert (front["focus"], front["weight"], loop.goal.focus, loop.controller.weight) == ("load", 0.5) * 2
    assert "b = 0.5" in tune(*flags)[1]


def test_present_gains_do_not_borrow_a_tuned_weight():
    advice = streamopt.tune(model=control.tf(1, [1, 0]), delay=5, form="pid-compact", full_scale=100, present=[0.1])
    assert advice.design.controller.weight < 1
    assert advice.before.design.controller.weight == Loop.parse(advice.loop_file()).controller.weight == 1


@pytest.mark.parametrize(
    "arguments", [["absent.csv"], [SAMPLE, "--max-ms", 1], [SAMPLE, "--sample-time", 0], [SAMPLE, "--pv", "x"]]
)
def test_bad_input_exits_2_with_one_json_document(tune, arguments):
    status, out, err = tune(*arguments, "--json")
    assert status == 2
    assert json.loads(out)["error"] in err


@pytest.mark.parametrize(
    ("name", "flags", "reference", "sign"),
    [
        ("tclab_two_heaters.txt", ["--op", "Heater 1", "--pv", "Temperature 1"], 90.3, 1),
        ("dc_motor_prbs.csv", [], 86.1, 1),
        ("thermal_closed_loop.csv", [], 95.9, 1),
        ("tank_level_pilot.csv", [], 79.3, 1),
        ("daisy_hair_dryer.dat", ["--op", 1, "--pv", 2, "--dt", 0.08], 88.0, 1),
        ("daisy_heat_exchanger.dat", ["--time", 1, "--op", 2, "--pv", 3], 67.3, -1),
        ("pypidtune_step.csv", ["--dt", 0.1], 95.3, 1),
    ],
)
def test_public_logs_fit_as_well_as_their_references(tune, public_logs, name, flags, reference, sign):
    status, out, _ = tune(public_logs / name, *flags, "--json")
    front = json.loads(out)
    assert status == 0
    assert front["model"]["fit"] > reference - 3
    assert np.sign(front["points"][front["recommended"]]["kp"]) == sign


def test_routine_historian_data_are_refused_with_the_test_to_run(tune, public_logs):
    status, out, err = tune(public_logs / "plant_flow_historian.csv", "--json")
    assert (status, json.loads(out)["points"]) == (3, [])
    assert "Run a step test" in err


BED = ["--model", "120,400,15", "--output-range", "0:1", "--step", "20:70"]


def heated_bed(kp, ki, kd, tf, *, freeze, dt=1.0):
    """The temperature after a step from 20 to 70 °C, by Euler steps of 0.05 s."""
    pv, before, integral, derivative, pipe, trace = 20.0, 20.0, 0.0, 0.0, [0.0] * 300, []
    for _ in range(3000):
        e = 70 - pv
        derivative, before = (tf * derivative - kd * (pv - before)) / (tf + dt), pv
        wanted = kp * e + integral + derivative
        if not (freeze and ((wanted > 1 and e > 0) or (wanted < 0 and e < 0))):
            integral = min(max(integral + ki * dt * e, 0), 1)
        for _ in range(20):
            pipe.append(min(max(kp * e + integral + derivative, 0), 1))
            pv += 0.05 * (120 * pipe.pop(0) - (pv - 20)) / 400
        trace.append(pv)
    return np.array(trace)


@pytest.mark.parametrize(("form", "freeze"), [("parallel", True), ("klipper", True), ("esphome", False)])
def test_a_heated_bed_overshoots_by_under_a_degree(tune, form, freeze):
    status, out, _ = tune(*BED, "--max-overshoot-pv", 1, "--form", form, "--json")
    front = json.loads(out)
    best = front["points"][front["recommended"]]
    pv = heated_bed(*(float(f"{best[key]:.4g}") for key in ("kp", "ki", "kd", "tf")), freeze=freeze)
    assert status == 0
    assert pv.max() <= 71
    assert abs(pv[1000:] - 70).max() < 1
    for row in front["forms"]:
        if row["name"] in ("tasmota", "arduino"):
            peak = heated_bed(**row["gains"], freeze=row["name"] == "tasmota").max()
            assert row["scores"]["overshoot"] == pytest.approx(2 * max(peak - 70, 0), abs=0.2)
            assert ("breaks the limit on overshoot" in row["notes"]) == (peak > 71)


def test_present_gains_are_read_in_their_form_and_go_into_the_loop_file(tune, tmp_path):
    path = tmp_path / "bed.toml"
    flags = [*BED, "--present", "pid_Kp=25.5,pid_Ki=0.255", "--present-form", "klipper", "--form", "tasmota"]
    rows = {row["name"]: row for row in json.loads(tune(*flags, "--loop-file", path, "--json")[1])["comparison"]}
    loop = load_loop(path)
    assert list(rows) == ["recommended", "present", "SIMC", "AMIGO", "lambda", "Ziegler-Nichols", "Cohen-Coon"]
    assert rows["present"]["gains"]["kp"] == pytest.approx(0.1)
    assert (loop.name, loop.mode, loop.convention.name) == ("bed", "advise", "tasmota")
    assert loop.gains[:3] == pytest.approx((0.1, 0.001, 0))
    path.write_text("mine")
    assert (tune(*flags, "--loop-file", path)[0], path.read_text()) == (2, "mine")
    assert tune(*flags, "--loop-file", path, "--force")[0] == 0
    assert load_loop(path) == loop


@pytest.mark.parametrize("form", ["series", "arduino-255", "pide-dependent", "simple-pid"])
def test_a_cooler_goes_live_with_the_recommended_gains(form):
    advice = streamopt.tune(model=control.tf(-2, [30, 1]), delay=5, form=form, output_range=(0, 100), span=200)
    loop = Loop.parse(advice.loop_file('a/"b"'))
    assert loop.gains == pytest.approx(advice.gains)
    assert loop.controller == advice.design.controller
    assert advice.gains.kp < 0


def test_python_control_confirms_the_returned_objects():
    advice = streamopt.tune(model=control.tf(2, [30, 1]), delay=5, sample_time=0.01)
    s = 1j * np.logspace(-3, 2, 4000)
    ms = abs(1 / (1 + (advice.controller * advice.plant)(s) * np.exp(-advice.delay * s))).max()
    assert ms == pytest.approx(advice.comparison["recommended"].scores["ms"], rel=0.01)


def test_the_operating_point_comes_from_a_log_that_is_not_at_rest():
    t = np.arange(0, 900.0, 2)
    op = np.where(t < 200, 30.0, np.where(t < 600, 50.0, 40.0))
    rise = sum(size * (1 - np.exp(-np.maximum(t - at - 10, 0) / 80)) for at, size in ((200, 20), (600, -10)))
    pv = 20 + 1.5 * (30 + rise) - 8 * np.exp(-t / 80) + np.random.default_rng(0).normal(0, 0.05, len(t))
    advice = streamopt.tune(t, op, pv, step=(35, 70), output_range=(0, 100))
    assert advice.design.goal.operating_point == pytest.approx((35 - 20) / 1.5, abs=0.3)


@pytest.mark.parametrize(
    ("flags", "skipped"),
    [
        (["--model", "2,30,0"], {"AMIGO", "Ziegler-Nichols", "Cohen-Coon"}),
        (["--model", "2,0,5"], {"lambda", "Ziegler-Nichols", "Cohen-Coon"}),
        (["--num", "0.1", "--den", "1,0", "--delay", 3], {"Cohen-Coon"}),
        (["--num", "1", "--den", "10,-1", "--delay", 1, "--present", "0.1"], set(RULES)),
        (["--model", "2,30,5", "--structure", "p"], {"SIMC", "AMIGO", "lambda"}),
    ],
)
def test_rules_that_do_not_apply_say_so(tune, tmp_path, flags, skipped):
    rows = json.loads(tune(*flags, "--json", "--report", tmp_path / "r.html")[1])["comparison"]
    assert {row["name"] for row in rows if "does not apply" in str(row["notes"])} == skipped


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ([], 2, "either a log"),
        (["--model", "1,2"], 2, "K,TAU,DELAY"),
        ([*BED[:4], "--step", "20:170"], 3, "cannot hold"),
        ([*BED[:4], "--step", "2,5"], 2, "--step"),
        ([*BED[:2], "--max-overshoot-pv", 1], 2, "--step"),
        ([*BED[:2], "--form", "klipper"], 2, "--full-scale"),
        ([*BED, "--present", "kp=1,kpi=2"], 2, "Did you mean"),
        ([*BED, "--present", "nan"], 2, "finite"),
        ([*BED, "--present-form", "standard"], 2, "give --form"),
        ([*BED, "--dt", 0.1], 2, "--sample-time"),
        ([*BED, "--filter-time", -1], 2, "--filter-time"),
        ([*BED, "--pv-factor", 0], 2, "--pv-factor"),
        ([*BED, "--operating-point", 500], 2, "within --output-range"),
        ([*BED, "--report", "absent/report.html"], 2, "no folder absent"),
        (["--model", "0,30,5"], 2, "K not 0"),
    ],
)
def test_unusable_options_name_the_remedy(tune, flags, status, words):
    code, _, err = tune(*flags)
    assert code == status
    assert words in err


def test_the_report_draws_offline_and_keeps_names_as_text(tune, tmp_path, chromium):
    log, report = tmp_path / "<i>log.csv", tmp_path / "report.html"
    log.write_bytes(SAMPLE.read_bytes().replace(b"Heater (%)", b"<b>heat</b>"))
    assert tune(log, "--op", 2, "--report", report)[0] == 0
    page, requests = chromium.new_page(), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(report.as_uri())
    page.locator("#chart2 .js-line").first.wait_for(state="attached")
    assert page.title() == "Tuning of <i>log"
    assert "'<b>heat</b>'" in page.inner_text("body")
    assert requests == [report.as_uri()]


def test_the_default_path_leaves_slow_imports_out():
    command = [sys.executable, "-X", "importtime", "-m", "streamopt", "tune", str(SAMPLE)]
    subprocess.run(command, capture_output=True, check=True)  # compiling needs more
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    slow = {"control", "plotly", "matplotlib", "scipy.linalg", "scipy.special", "scipy.ndimage", "numba.np.linalg"}
    assert not {line.split("|")[-1].strip() for line in lines} & slow


def test_replay_takes_the_flag_that_its_error_asks_for(monkeypatch, capsys, tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("time,pv,op\n" + "".join(f"{1000 * k},20,5\n" for k in range(30)))
    for flags, status in ([], 2), (["--time-unit", "ms"], 0):
        monkeypatch.setattr(sys, "argv", ["streamopt", "replay", str(log), *flags])
        with pytest.raises(SystemExit) as stop:
            main()
        assert stop.value.code == status
        assert ("Give --time-unit" in capsys.readouterr().err) == bool(status)


def test_list_marks_the_default_and_the_approximations(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["streamopt", "list"])
    with pytest.raises(SystemExit):
        main()
    words = " ".join(capsys.readouterr().out.split())
    for part in "srs-plus the default", "sadi (approximation)", "kalman (approximation)", "ms-moea (approximation)":
        assert part in words
