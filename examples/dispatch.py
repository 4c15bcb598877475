"""Share a demand among three generators, trading cost against emissions, while fuel prices change.

    streamopt track examples/dispatch.py:dispatch --broker mqtt://127.0.0.1:1883
    python examples/dispatch.py --port 1883

The first command follows the front. The second publishes simulated prices and demand, and prints the answers.
"""

import argparse
import itertools
import json
import math
import time

import numpy as np
import paho.mqtt.client as mqtt

from streamopt import Problem

# Made-up plants: coal, gas and oil.
CAPACITY = np.array([300.0, 250.0, 150.0])  # MW
HEAT_RATE = np.array([2.6, 1.9, 2.8])  # MWh of fuel for one of power, at light load
CARBON = np.array([0.34, 0.20, 0.27])  # tonnes for a MWh of fuel


def outputs(X, env):
    """X sets coal and gas, and oil makes up the rest."""
    return np.column_stack([X, env["demand"] - X.sum(axis=1)])


def cost_and_emissions(X, env):
    power = outputs(X, env)
    fuel = HEAT_RATE * power * (1 + 0.2 * power / CAPACITY)
    return np.column_stack([fuel @ env["prices"], fuel @ CARBON])


def oil_within_limits(X, env):
    oil = outputs(X, env)[:, 2]
    return np.column_stack([-oil, oil - CAPACITY[2]])


dispatch = Problem(cost_and_emissions, lower=[0, 0], upper=CAPACITY[:2], constraints=oil_within_limits)


def simulated_market(hour):
    swing = math.sin(2 * math.pi * hour / 24)
    return {"hour": hour, "demand": round(380 + 90 * swing), "prices": [12, round(35 + 10 * swing, 1), 45]}


def show(client, userdata, message):
    front = json.loads(message.payload)
    if front["converged"] and front["points"]:
        (cheap, dirty), (dear, clean) = front["points"][0]["f"], front["points"][-1]["f"]
        print(f"hour {front['env']['hour']}: from {cheap:.0f} € and {dirty:.0f} t to {dear:.0f} € and {clean:.0f} t")


def main():
    parser = argparse.ArgumentParser(description="Publish a simulated market, an hour in each second.")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=1883)
    parser.add_argument("--hours", type=int, help="stop after so many")
    options = parser.parse_args()
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe("streamopt/dispatch/front")
    client.on_message = show
    client.connect(options.host, options.port)
    client.loop_start()
    for hour in itertools.islice(itertools.count(), options.hours):
        client.publish("streamopt/dispatch/env", json.dumps(simulated_market(hour)), qos=1, retain=True)
        time.sleep(1)
    client.disconnect()


if __name__ == "__main__":
    main()
