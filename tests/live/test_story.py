import subprocess
import sys

import pytest

from streamopt import Retuner
from streamopt.cli.live import ready_made
from streamopt.live.simulator import Device
from streamopt.live.story import Comparison, Stage
from streamopt.plants import PLANTS
from streamopt.plants.heater import Heater


def test_a_move_is_measured_only_under_one_tuning():
    comparison, stage = Comparison(), Stage(0, "", "new")
    moves = [(0, [0], [1]), (10, [0, 5, 5, 10], [1] * 4), (0, [9, 9, 9], [1, 2, 2]), (10, [4, 12, 10, 10], [2] * 4)]
    for sp, pvs, kps in [*moves, (0, [10], [2])]:
        assert comparison.result is None
        for pv, kp in zip(pvs, kps, strict=True):
            comparison.add(stage, {"sp": sp, "pv": pv, "kp": kp, "ki": 0, "kd": 0})
    assert comparison.result.endswith("mean error 50 % of the move, then 20 %; overshoot 0 %, then 20 %.")


@pytest.mark.parametrize("plant", PLANTS)
def test_each_condition_is_another_plant_and_stays_until_released(plant):
    runs = set()
    for condition in (conditions := ready_made(plant)[1].account(1).conditions):
        device = ready_made(plant)[1]
        assert device.change({"condition": condition})
        runs.add(tuple(device.step()["pv"] for _ in range(200)))
        for bad in ({"condition": "molten"}, {"condition": 3}, {}, [], None):
            assert not device.change(bad)
        assert (device.account(1).held, device.account(1).next) == (condition, None)
        assert device.change({"condition": None})
        assert device.account(1).wait > 0
    assert len(runs) == len(conditions) == 2


def test_the_servo_runs_the_papers_algorithm_and_announces_the_plant_that_a_visitor_chose():
    loop, device = ready_made("servo")
    device.change({"condition": "aged servo"})
    assert loop.algorithm == "osd-srs"
    assert device.plant.announcement(0).den == pytest.approx((33, 73, 0), abs=0.1)


def test_the_demos_first_minute_has_a_choice_among_responses_and_a_better_loop():
    loop = ready_made("heater")[0]
    device, tuner, shares, results = Device(Heater(brisk=True), loop.controller, loop.gains), Retuner(loop), [], set()
    while device.t < 45 * Heater.speed:
        for leaf, payload in tuner.feed("telemetry", device.step()):
            if leaf == "gains":
                device.take(payload)
            elif leaf == "events" and payload["kind"] == "response_shares":
                shares.append(payload["shares"])
        results.add(device.account(1).result)
    assert len(shares) >= 3  # a model that is narrowed down may add one
    assert shares[0]["stay"] == 1 and min(each["stay"] for each in shares) < 0.5
    fouled = [[int(word) for word in text.split() if word.isdigit()] for text in results if "fouled" in (text or "")]
    assert fouled
    assert all(after < before and calm < ringing / 2 for before, after, ringing, calm in fouled)


def test_the_demo_says_what_it_simulates_and_gives_no_advice_on_connecting():
    command = [sys.executable, "-m", "streamopt", "demo", "--duration", "1", "--no-dashboard"]
    ended = subprocess.run(command, capture_output=True, text=True, check=True)
    assert ended.stdout.startswith("Simulated: An oil heater")
    assert "Now: the pipe is clean. Next, in 12 s: the pipe is fouled" in ended.stdout
    assert "access rules" not in ended.stdout + ended.stderr
