import asyncio
import json
import math

import control
import numpy as np
import pytest

from streamopt.errors import InputError
from streamopt.live.mqtt.broker import embedded_broker
from streamopt.live.mqtt.connection import Broker, Link
from streamopt.live.simulator import Device, simulate
from streamopt.tuning.controller import Controller, Gains
from streamopt.tuning.model import Model

GAINS = Gains(1.5, 0.4, 0.6, 0.3)


class Lag:
    """2 / (5 s + 1), asked for 1 from the second sample on."""

    speed, resting_op, pv = 100.0, 0.0, 0.0

    def setpoint(self, t):
        return float(t > 0)

    def measure(self, rng):
        return self.pv

    def advance(self, t, op, dt):
        self.pv = 2 * op + (self.pv - 2 * op) * math.exp(-dt / 5)

    def announcement(self, t):
        return Model((2.0,), (5.0, 1.0))


def lag_device(gains=GAINS, **settings):
    return Device(Lag(), Controller(sample_time=0.1, **settings), gains)


def record(device, count, signal):
    return np.array([device.step()[signal] for _ in range(count)])


@pytest.mark.parametrize("derivative_on", ["measurement", "error"])
def test_the_loop_agrees_with_python_control(derivative_on):
    (kp, ki, kd, tf), dt = GAINS, 0.1
    plant = control.c2d(control.tf(2, [5, 1]), dt)
    pi, d = kp + control.tf([ki * dt, 0], [1, -1], dt), control.tf([kd, -kd], [tf + dt, -tf], dt)
    closed = control.feedback(plant * (pi + d if derivative_on == "error" else 1), 1 if derivative_on == "error" else d)
    if derivative_on == "measurement":
        closed = control.feedback(pi * closed)
    expected = control.step_response(closed, dt * np.arange(200)).outputs
    assert record(lag_device(derivative_on=derivative_on), 201, "pv")[1:] == pytest.approx(expected, abs=1e-8)


def test_freezing_the_integral_overshoots_less_than_clamping_it():
    peaks = {
        way: record(lag_device(Gains(3, 2), output=(0, 0.7), anti_windup=way), 300, "pv").max()
        for way in ("freeze", "clamp")
    }
    assert 1 < peaks["freeze"] < peaks["clamp"]


def test_new_gains_do_not_bump_the_output():
    device = lag_device(Gains(0.2, 0.01))
    before = record(device, 20, "op")[-1]
    assert device.take({"v": 1, "id": 1, "kp": 2, "ki": 0.01, "kd": 0.0, "reason": "better"})
    sample = device.step()
    assert sample["kp"] == 2
    assert sample["op"] == pytest.approx(before, abs=0.02)  # a bump would be 1.6


def test_gains_taken_during_a_move_leave_no_offset():
    device = lag_device(Gains(1))
    record(device, 2, "pv")
    device.take({"kp": 4, "ki": 0, "kd": 0})
    assert record(device, 300, "pv")[-1] == pytest.approx(8 / 9)  # K kp / (1 + K kp)


@pytest.mark.parametrize(
    "flaw", [{"kp": "2"}, {"kp": True}, {"ki": None}, {"kd": math.nan}, {"kp": math.inf}, {"tf": -1}, {"v": 2}]
)
def test_malformed_gains_are_ignored(flaw):
    device = lag_device()
    assert not any(device.take(message) for message in ({"kp": 1, "ki": 1, "kd": 1} | flaw, [], None, {"kp": 1}))
    assert device.gains == GAINS


async def test_a_device_announces_reports_and_echoes_gains_over_mqtt():
    heard = asyncio.Queue()
    topics = ["streamopt/lag/model", "streamopt/lag/telemetry"]
    async with (
        asyncio.timeout(10),
        embedded_broker() as broker,
        Link(broker, topics, lambda _, payload, __: heard.put_nowait(json.loads(payload))) as link,
    ):
        await link.connected.wait()
        running = asyncio.create_task(simulate(lag_device(), "lag", broker))
        assert await heard.get() == {"num": [2], "den": [5, 1], "delay": 0}
        link.publish("streamopt/lag/gains", "{not json")
        link.publish("streamopt/lag/gains", {"kp": 3, "ki": 1, "kd": 0})
        samples = []
        while not samples or samples[-1]["kp"] != 3:
            message = await heard.get()
            samples += message if isinstance(message, list) else [message]
        running.cancel()
        await asyncio.wait([running])
    assert [sample["t"] for sample in samples] == pytest.approx(0.1 * np.arange(len(samples)))
    assert set(samples[0]) == {"t", "sp", "pv", "op", "kp", "ki", "kd"}


@pytest.mark.parametrize("speed", [0, -1, math.nan, math.inf])
async def test_a_senseless_speed_is_refused(speed, free_port):
    with pytest.raises(InputError, match="speed"):
        await simulate(lag_device(), "lag", Broker("127.0.0.1", free_port), speed=speed)
