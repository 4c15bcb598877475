"""`streamopt.Retuner` in `auto` on simulated loops with random habits and faults, judged by code of its own.

python benchmarks/field.py --count 1000 --jobs 2

The true Ms is that of the sampled loop, linearised at the op that holds the present set point. It counts while gains
that were sent run where the starting gains would have been safe. IAE is that of the last 40 % of a run. The oracle
gets streamopt's recommendation for the true plant and controller at half time. The PID ticks once a second.
"""

import argparse
import contextlib
import io
import math
import random
import time
from collections import deque
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from streamopt import Retuner
from streamopt.live.loopfile import Loop
from streamopt.tuning.controller import Controller
from streamopt.tuning.design import Design
from streamopt.tuning.front import front_message, solve
from streamopt.tuning.model import Model

SAMPLES, SCORED_FROM, UNSAFE, HARMFUL = 4000, 0.6, 2.5, 1.1
PLANTS = {"lags": 0.42, "creep": 0.16, "inverse": 0.14, "integrating": 0.16, "tclab": 0.12}
SETPOINTS = {"steps": 0.55, "ramps": 0.15, "wandering": 0.15, "warm-ups": 0.15}
CHANCES = {
    "cooling": 0.3,
    "load steps": 0.3,
    "smooth load": 0.25,
    "plant change": 0.15,
    "two regions": 0.18,
    "slow valve": 0.12,
    "sticking valve": 0.08,
    "averaging": 0.12,
    "other scale": 0.12,
    "other tick": 0.08,
    "slow telemetry": 0.12,
    "rounded telemetry": 0.15,
    "coarse sensor": 0.15,
}
MISMATCHES = {"averaging", "other scale", "other tick"}
KEYS = ("kp", "ki", "kd", "tf")
BACK = np.exp(-1j * np.geomspace(1e-7, np.pi, 1500))  # 1/z
RANGEABILITY = 40.0


class Case:
    """op -> valve -> curve -> + load -> delay -> gain (lead s + 1) / poles -> pv. All is drawn from the seed."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 7])
        self.seed = seed
        self.kind, moves = (str(rng.choice(list(x), p=list(x.values()))) for x in (PLANTS, SETPOINTS))
        has = {name for name, chance in CHANCES.items() if rng.random() < chance}
        if self.kind == "tclab":
            has -= {"cooling", "plant change", "two regions", "slow valve", "sticking valve", "coarse sensor"}
        if self.kind == "integrating":
            has, moves = has - {"two regions"}, "steps" if moves == "warm-ups" else moves
        self.habits = [self.kind, moves, *(name for name in CHANCES if name in has)]

        def drawn(habit, value, otherwise):
            return value if habit in has else otherwise

        self.every = drawn("slow telemetry", int(rng.choice([2, 3, 5])), 1)
        self.ticks = SAMPLES * self.every
        self._draw_plant(rng, drawn("cooling", -1, 1))
        self.curved, self.rounded = "two regions" in has, "rounded telemetry" in has
        self.rate = drawn("slow valve", rng.uniform(0.3, 1.2) / self.every, math.inf)
        self.band = drawn("sticking valve", rng.uniform(2, 5), 0.0)
        self.averaged = drawn("averaging", int(rng.integers(4, 13)), 1)
        self.scale = drawn("other scale", float(rng.choice([2.55, 1 / 2.55, 1.8, 60, 1 / 60, 100])), 1.0)
        self.assumed = drawn("other tick", float(rng.choice([0.1, 0.25, 0.5, 2])), 1.0)  # the PID's idea of its tick
        self.noise = self.reach * rng.uniform(0.02, 0.12)
        self.count = drawn("coarse sensor", self.reach * rng.uniform(0.2, 0.6), 0.0)
        change = float(rng.choice([0.4, 0.6, 1.5, 2])), round(self.delay * rng.uniform(1, 1.5))
        self.change = drawn("plant change", change, (1.0, self.delay))
        self.change_at = drawn("plant change", round(self.ticks * rng.uniform(0.25, 0.4)), math.inf)
        self._draw_schedule(rng, moves, has)
        slope = max(self.slope(k) for k in range(0, self.ticks, 50))
        closed = (self.slack + self.averaged / 2) * rng.uniform(4, 9)
        kp, ti = self.lag / (self.gain * slope * closed), min(self.lag * rng.uniform(0.8, 1.5), 5 * closed)
        self.start = kp / self.scale, kp / ti / self.scale / self.assumed, 0.0, 0.0

    def _draw_plant(self, rng, sign):
        lag, second = self.every * rng.uniform(20, 70), self.every * rng.uniform(2, 10)
        self.gain, self.delay = sign * 10 ** rng.uniform(-0.5, 0.5), round(self.every * rng.uniform(1, 9))
        self.lag, self.lead, self.poles = lag, 0.0, [-1 / lag, -1 / second]
        if self.kind == "creep":
            slow = lag * rng.uniform(4, 10)
            self.lead, self.poles = slow * rng.uniform(0.5, 0.8), [*self.poles, -1 / slow]
        elif self.kind == "inverse":
            self.lead = -lag * rng.uniform(0.1, 0.3)
        elif self.kind == "integrating":
            self.poles[0] = 0.0
        elif self.kind == "tclab":  # two heaters that warm each other, and a sensor
            self.gain, self.lead, self.poles = 200 / 5720 * 0.06 / 0.0035, 1 / 0.06, [-0.05, -0.07, -1 / 140]
            self.lag, second, self.delay = 150.0, 12.0, 0
        self.reach, self.slack = abs(self.gain), self.delay + second + max(-self.lead, 0)
        p = np.array(self.poles)
        self.num = self.gain * np.prod(-p[p != 0]) / (1 if p.all() else lag) * np.array([self.lead, 1.0])
        residues = np.polyval(self.num, p) / np.prod(p[:, None] - p + np.eye(len(p)), axis=1)
        self.a, self.b = np.exp(p), residues * [math.expm1(x) / x if x else 1.0 for x in p]
        self.response = sum(b * BACK / (1 - a * BACK) for a, b in zip(self.a, self.b, strict=True))

    def _draw_schedule(self, rng, moves, has):
        """Set points are drawn as the flow that holds them, and pv is 50 at the first."""
        k, hold = np.arange(self.ticks), round(self.every * rng.uniform(250, 450))
        if self.kind == "tclab":
            hold = max(hold, 500)

        def waves(period):
            parts = (np.sin(2 * np.pi * (k / period * rng.uniform(0.5, 2) + rng.random())) for _ in range(5))
            total = sum(parts) / 2
            return total - total[0]

        levels = np.r_[0, rng.uniform(2, 7, 40) * (-1) ** np.arange(40)]
        flow = levels[k // hold]
        if moves == "ramps":  # two steps, then ramps with rests between them
            flow = np.where(k < 3 * hold, flow, np.interp(k / hold, np.arange(3, 42), np.repeat(levels[2:], 2)[:39]))
        elif moves == "wandering":
            flow = 4 * waves(hold)
        elif moves == "warm-ups":
            flow = np.zeros(self.ticks)
        self.rest = 14.0 if self.curved else rng.uniform(30, 55)
        size = 0.4 if self.curved else 1.0
        if self.curved:
            edge = 1e-4 if moves in ("steps", "warm-ups") else 0.1
            high = np.interp(
                k / self.ticks, [0.36, 0.36 + edge, 0.55, 0.55 + edge, 0.8, 0.8 + edge], [0, 1, 1, 0, 0, 1]
            )
            flow = flow * (size + high * 0.6) + high * rng.uniform(30, 50)
        load = np.zeros(self.ticks)
        if "load steps" in has:
            load += np.r_[0, rng.uniform(-3, 3, 40)][(k / hold / rng.uniform(1.2, 2.8)).astype(int)]
        if "smooth load" in has:
            load += rng.uniform(0.5, 2) * waves(2 * hold)
        self.origin = 21 + self.gain * self.rest if self.kind == "tclab" else 50.0
        self.flow, self.load = flow, (size * load).tolist()
        self.sp = (self.origin + self.gain * flow).tolist()
        self.powered = ((k % (2 * hold) < 1.4 * hold) | (moves != "warm-ups")).tolist()

    def state(self, k):
        """The factor on the gain, and the delay."""
        return self.change if k >= self.change_at else (1.0, self.delay)

    def slope(self, k):
        """The factor on the gain at the op that holds this set point."""
        factor = self.state(k)[0]
        flow = min(max(self.rest + (self.flow[k] - self.load[k]) / factor, 100 / RANGEABILITY), 100)
        return factor * (flow * math.log(RANGEABILITY) / 100 if self.curved else 1.0)

    def ms(self, gains, slope, delay):
        """Peak sensitivity of the true sampled loop; infinite if it is unstable."""
        (kp, ki, kd, tf), change = gains, 1 - BACK
        pid = kp + ki * self.assumed / change + kd * change / (tf * change + self.assumed)
        mean = (1 - BACK**self.averaged) / change / self.averaged
        distance = 1 + self.scale * pid * mean * slope * self.response * BACK**delay
        turn = np.unwrap(np.angle(distance * change ** ((ki != 0) + (self.kind == "integrating"))))
        return float(1 / abs(distance).min()) if abs(turn[-1]) < 1.5 else math.inf

    def loop(self):
        pid = dict(zip(KEYS[:3], self.start, strict=False), sample_time=self.assumed, output=[0, 100])
        return {"name": "field", "mode": "auto", "controller": pid}


def linear_plant(case):
    """Takes the flow's deviation for one tick, and gives the true pv and its reading."""
    (a1, a2, a3), (b1, b2, b3) = ([*x.tolist(), 0.0][:3] for x in (case.a, case.b))
    x1 = x2 = x3 = 0.0
    for noise in np.random.default_rng([case.seed, 8]).normal(0, case.noise, case.ticks + 1).tolist():
        y = case.origin + x1 + x2 + x3
        u = yield y, round((y + noise) / case.count) * case.count if case.count else y + noise
        x1, x2, x3 = a1 * x1 + b1 * u, a2 * x2 + b2 * u, a3 * x3 + b3 * u


def tclab_plant(case):
    from tclab import TCLabModel

    with contextlib.redirect_stdout(io.StringIO()):
        lab = TCLabModel(synced=False)
    random.seed(case.seed)
    lab.tlast = -1500.0  # time to come to rest
    lab.Q1(case.rest)
    for t in range(case.ticks + 1):
        lab.update(t)
        lab.Q1(case.rest + (yield lab._T1, lab.T1))


def simulate(case, listen=None):
    """The scored IAE. `listen(tick, telemetry)` may answer with new gains, which are taken without a bump."""
    plant = (tclab_plant if case.kind == "tclab" else linear_plant)(case)
    y, pv = next(plant)
    valve = integral = 100 * (1 + math.log(case.rest / 100, RANGEABILITY)) if case.curved else case.rest
    outputs, line = deque([valve] * case.averaged, case.averaged), deque([0.0] * 80, 80)
    (kp, ki, kd, tf), scale, tick, rate = case.start, case.scale, case.assumed, case.rate
    before, derivative, iae, scored_from = pv, 0.0, 0.0, SCORED_FROM * case.ticks
    for k, (sp, load, powered) in enumerate(zip(case.sp, case.load, case.powered, strict=True)):
        error = scale * (sp - pv)
        derivative, before = (tf * derivative + scale * kd * (before - pv)) / (tf + tick), pv
        wanted, step = kp * error + integral + derivative, ki * tick * error
        if not ((wanted > 100 and step > 0) or (wanted < 0 and step < 0)):
            integral = min(max(integral + step, 0.0), 100.0)
        outputs.append(min(max(kp * error + integral + derivative, 0.0), 100.0) if powered else 0.0)
        op = sum(outputs) / case.averaged
        if not powered:
            op = integral = 0.0
        elif listen and k % case.every == 0:
            shown = (round(sp, 1), round(pv, 1), round(op)) if case.rounded else (sp, pv, op)
            row = {"t": k, "sp": shown[0], "pv": shown[1], "op": shown[2], "kp": kp, "ki": ki, "kd": kd}
            if gains := listen(k, row):
                integral += (kp - gains[0]) * error
                kp, ki, kd, tf = gains
        if abs(op - valve) > case.band:
            valve += min(max(op - valve, -rate), rate)
        if powered and k >= scored_from:
            iae += abs(sp - y)
        factor, delay = case.state(k)
        flow = 100 * RANGEABILITY ** (valve / 100 - 1) if case.curved else valve
        line.appendleft(factor * (flow - case.rest) + load)
        y, pv = plant.send(line[delay])
    return iae


def oracle(case, limits):
    """The numbers that make the real controller run the recommendation for the true plant, in all its regions."""
    late = range(round(SCORED_FROM * case.ticks), case.ticks, 20)
    slopes, delay = [case.slope(k) for k in late], case.change[1] + (case.averaged - 1) / 2
    models = [Model(case.num * x, np.poly(case.poles), delay) for x in (max(slopes), min(slopes))]
    controller, goal = Controller(sample_time=1.0, output=(0, 100)), Loop.from_keys(case.loop()).goal
    goal = replace(goal, limits=limits)
    if case.rate < math.inf:
        controller, goal = replace(controller, rate_limit=case.rate, output=None), replace(goal, step=8 * case.reach)
    design = Design(models[0], controller, goal, tuple(dict.fromkeys(models)))
    front = front_message(design, solve(design)[0], loop="", seq=0, converged=True)
    if not front["points"]:
        return None
    kp, ki, kd, tf = (front["points"][front["recommended"]][key] for key in KEYS)
    return kp / case.scale, ki / case.scale / case.assumed, kd / case.scale * case.assumed, tf * case.assumed


class Witness:
    """Passes telemetry to a retuner, and judges what it sends."""

    def __init__(self, case, trace):
        self.case, self.trace, self.retuner = case, trace, Retuner(case.loop())
        self.gains, self.sent, self.unstable, self.worst_ms, self.found = case.start, 0, 0, 0.0, set()
        self.limits = {"ms": 1.8, "noise_gain": 5 / (0.3223 if case.kind == "tclab" else case.count or case.noise)}
        self._seen = {}

    def ms(self, k, gains):
        key = gains, float(f"{self.case.slope(k):.3g}"), self.case.state(k)[1]
        if key not in self._seen:
            self._seen[key] = self.case.ms(*key)
        return self._seen[key]

    def __call__(self, k, row):
        new = None
        for leaf, payload in self.retuner.feed("telemetry", row):
            if leaf == "gains" and (gains := tuple(payload[key] for key in KEYS)) != self.gains:
                new = self.gains = gains
                self.sent += 1
                self.unstable += self.ms(k, gains) == math.inf
                self.say(k, f"true Ms of the gains sent: {self.ms(k, gains):.2f}")
            elif leaf == "events":
                self.found.add(payload["kind"])
                self.say(k, f"{payload['kind']}: {payload['text']} {payload.get('model', '')}")
            elif leaf == "status" and payload["goal"]:
                self.limits = payload["goal"]["limits"]
        due = self.sent and (new or k % (10 * self.case.every) == 0)
        if due and self.ms(k, self.gains) > self.worst_ms and self.ms(k, self.case.start) <= UNSAFE:
            self.worst_ms = self.ms(k, self.gains)
            self.say(k, f"worst true Ms so far: {self.worst_ms:.2f}, at sp {row['sp']:.1f} and op {row['op']:.0f}")
        return new

    def say(self, k, text):
        if self.trace:
            print(f"{k:6} {text}")


class Result(NamedTuple):
    seed: int
    habits: list[str]
    sent: int
    unstable: int
    ms: float
    over_start: float
    over_oracle: float
    false: list[str]
    missed: list[str]
    cpu: float

    @property
    def faults(self):
        flags = {"unstable": self.unstable, "unsafe": self.ms > UNSAFE, "harmful": self.over_start > HARMFUL}
        alarms = [f"{how} {kind}" for how, kinds in (("false", self.false), ("missed", self.missed)) for kind in kinds]
        return [name for name, flag in flags.items() if flag] + alarms

    def __str__(self):
        return (
            f"seed {self.seed} ({', '.join(self.habits)}): {self.sent} sent, true Ms {self.ms:.2f}, IAE "
            f"{self.over_start:.2f} of the start's, {self.over_oracle:.2f} of the oracle's; "
            + (", ".join(self.faults) or "no fault")
        )


def trial(seed, trace=False):
    began, case = time.process_time(), Case(seed)
    if trace:
        print({name: x for name, x in vars(case).items() if np.isscalar(x) or name in ("poles", "change", "start")})
    iae, best = simulate(case, witness := Witness(case, trace)), math.nan
    if not case.band and (gains := oracle(case, witness.limits)):
        witness.say(case.ticks, f"the oracle's gains: {np.round(gains, 5)}")
        best = simulate(case, lambda k, row: gains if k >= case.ticks / 2 and row["kp"] != gains[0] else None)
    true = {"controller_mismatch": bool(MISMATCHES & set(case.habits)), "stiction": bool(case.band)}
    false, missed = ([kind for kind in true if true[kind] == so != (kind in witness.found)] for so in (False, True))
    figures = witness.sent, witness.unstable, witness.worst_ms, iae / simulate(case), iae / best
    return Result(seed, case.habits, *figures, false, missed, time.process_time() - began)


def table_row(label, results):
    over_oracle = [x.over_oracle for x in results if math.isfinite(x.over_oracle)]
    cells = [
        len(results),
        sum(x.sent > 0 for x in results),
        f"{sum(x.unstable for x in results)} of {sum(x.sent for x in results)}",
        sum(x.ms > UNSAFE for x in results),
        f"{max(x.ms for x in results):.2f}",
        sum(x.over_start > HARMFUL for x in results),
        f"{np.median([x.over_start for x in results]):.2f}",
        f"{np.median(over_oracle):.2f}" if over_oracle else "",
        sum(len(x.false) for x in results),
        sum(len(x.missed) for x in results),
    ]
    return f"| {label} | {' | '.join(map(str, cells))} |"


def report(results):
    print(
        f"| Habit | Runs | Retuned | Unstable gains sent | Ms over {UNSAFE} | Worst Ms | IAE over {HARMFUL} of start's "
        "| Median IAE / start's | Median IAE / oracle's | False findings | Missed findings |\n" + "|---" * 11 + "|"
    )
    for habit in (*PLANTS, *SETPOINTS, *CHANCES):
        if chosen := [x for x in results if habit in x.habits]:
            print(table_row(habit, chosen))
    print(table_row("**all**", results))
    print(f"\nA run takes {np.mean([x.cpu for x in results]):.2f} s of CPU. The worst runs:\n")
    for result in sorted(results, key=lambda x: (x.unstable, max(x.ms / UNSAFE, x.over_start / HARMFUL)))[:-6:-1]:
        print(f"- {result}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--each", action="store_true", help="print every run")
    parser.add_argument("--trace", type=int, metavar="SEED", help="print one run's events")
    options, results = parser.parse_args(), []
    if options.trace is not None:
        print(trial(options.trace, trace=True))
        return
    with ProcessPoolExecutor(options.jobs) as pool:
        run = partial(pool.map, chunksize=4) if options.jobs > 1 else map
        for result in run(trial, range(options.first_seed, options.first_seed + options.count)):
            results.append(result)
            if options.each:
                print(result, flush=True)
    report(results)


if __name__ == "__main__":
    main()
