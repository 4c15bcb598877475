import control
import numpy as np
import pytest
from simple_pid import PID

from streamopt import InputError, Retuner, tune
from streamopt.tuning.model import Model

OVEN = Model((2.0,), (100.0, 1.0), 8.0)


def stepped(advice, **options):
    """pv of the oven under simple-pid, after a step of the set point from 0 to 1."""
    pid, pv, pipe, trace = PID(*advice.gains[:3], setpoint=1, sample_time=None, **options), 0.0, [0.0] * 8, []
    for _ in range(1500):
        pipe.append(pid(pv, dt=1.0))
        pv += -np.expm1(-1 / 100) * (2 * pipe.pop(0) - pv)
        trace.append(pv)
    return np.array(trace)


@pytest.mark.parametrize(
    ("den", "delay"), [((30, 1), 5), ((100, 1), 8), ((600, 70, 1), 6), ((5, 1), 20), ((900, 36, 1), 4)]
)
def test_the_default_overshoots_by_at_most_a_tenth(den, delay):
    advice = tune(model=Model((2.0,), den, delay), sample_time=0.1)
    kp, ki, _, _ = advice.gains
    plant = advice.plant * control.tf(*control.pade(delay, 7))
    loop = control.feedback(plant, advice.controller) * control.tf([kp, ki], [1, 0])
    assert control.step_response(loop, np.linspace(0, 1500, 6000)).outputs.max() <= 1.10
    assert "overshoot kept to 10 %" in advice.front["why"]


def test_each_focus_is_best_at_its_own_step():
    found = {focus: tune(model=OVEN, sample_time=1, focus=focus) for focus in ("setpoint", "balanced", "load")}
    scores = [advice.design.score(advice.gains) for advice in found.values()]
    assert scores[0]["iae"] < scores[2]["iae"] and scores[2]["load_iae"] < scores[1]["load_iae"] < scores[0]["load_iae"]
    assert "accepts" in found["load"].front["why"]


def test_overshoot_that_would_cost_too_much_to_remove_is_explained():
    advice = tune(model=Model((2.0,), (5000.0, 1.0), 5.0), structure="pi", sample_time=1)
    assert advice.comparison["recommended"].scores["overshoot"] > 10 and "cost too much" in advice.front["why"]


def test_proportional_on_measurement_is_simulated_as_simple_pid_runs_it():
    advice = tune(model=OVEN, sample_time=1, form="simple-pid", setpoint_weight=0)
    pv, scores = stepped(advice, proportional_on_measurement=True), advice.design.score(advice.gains)
    assert scores["iae"][0] == pytest.approx(abs(1 - pv).sum() + 0.5, rel=0.01)
    assert scores["overshoot"][0] == pytest.approx(100 * max(pv.max() - 1, 0), abs=0.1)
    assert advice.convention.weight_text(0) == "proportional_on_measurement=True"


def test_a_set_point_weight_buys_load_rejection_at_low_overshoot():
    slow = {"model": Model((2.0,), (400.0, 1.0), 8.0), "sample_time": 1, "form": "pid-compact", "full_scale": 100}
    tuned, plain = tune(**slow), tune(**slow, setpoint_weight=1)
    ours, theirs = (advice.design.score(advice.gains) for advice in (tuned, plain))
    assert (
        tuned.design.controller.weight < 1 and ours["overshoot"] <= 10 and ours["load_iae"] < 0.8 * theirs["load_iae"]
    )


@pytest.mark.parametrize(
    "options", [{"focus": "fast"}, {"setpoint_weight": 2}, {"form": "arduino", "setpoint_weight": 0.5}]
)
def test_bad_choices_are_named(options):
    with pytest.raises(InputError, match=r"focus|weight"):
        tune(model=OVEN, **options)


def test_a_loop_file_has_the_same_focus():
    def recommended(**keys):
        retuner = Retuner({"name": "a", "controller": {"kp": 1.0, "sample_time": 1.0}, **keys})
        front = dict(retuner.feed("model", {"num": [2], "den": [100, 1], "delay": 8}))["front"]
        return front["points"][front["recommended"]]

    assert recommended(focus="load")["ki"] > 1.3 * recommended()["ki"]
