"""Keep a simple-pid loop tuned, with no broker. The oven is simulated, and halfway through its heater weakens."""

from collections import deque

from simple_pid import PID

from streamopt import Retuner

pid = PID(0.5, 0.005, 0.0, sample_time=None, output_limits=(0, 100), starting_output=30)
controller = {"kp": pid.Kp, "ki": pid.Ki, "sample_time": 1.0, "output": [0, 100], "anti_windup": "clamp", "tf": 0.0}
retuner = Retuner({"name": "oven", "mode": "auto", "controller": controller})

temperature, delayed = 50.0, deque([30.0] * 8, maxlen=8)
for t in range(8000):
    pid.setpoint = (50, 55)[t // 400 % 2]
    op = pid(temperature, dt=1.0)
    sample = {"t": t, "sp": pid.setpoint, "pv": temperature, "op": op, "kp": pid.Kp, "ki": pid.Ki, "kd": pid.Kd}
    for leaf, payload in retuner.feed("telemetry", sample):
        if leaf == "gains":
            pid.tunings = payload["kp"], payload["ki"], payload["kd"]
        elif leaf == "events":
            print(f"{t:5d} s  {payload['text']}")

    heater_gain = 1.0 if t < 4000 else 0.55
    temperature += (20 + heater_gain * delayed[0] - temperature) / 60
    delayed.append(op)
