"""`streamopt.tune` on simulated tests of random plants, judged on the true plant by code of its own.

python benchmarks/identification.py --count 400 --jobs 2

The IAE ratio is the mean of the set-point and load IAE of the recommended gains over those of gains tuned on the true
plant, with the same sample time and noise-gain limit. An unstable loop counts as infinite, and as Ms over 2.5.
A known plant is recommended a lower Ms than a fitted one, which flatters that ratio. So the last column compares with
the fastest gains on the true plant's front instead.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from streamopt import RefusalError, tune
from streamopt.tuning.identify import identify
from streamopt.tuning.model import Model

PLANTS = ("lags", "creep", "inverse", "integrating", "underdamped")
TESTS = ("step", "pulse", "doublet", "PRBS", "closed step", "warm-up")
LOADS = ("no load", "ramp", "periodic", "load step")
FLAWS = ("filtered noise", "coarse sensor", "short rest")
UNSAFE = 2.5


class Plant:
    """gain (lead s + 1) exp(-delay s) over distinct `poles`, sampled exactly. Time is in samples."""

    def __init__(self, gain, poles, delay, lead=0.0):
        p = np.asarray(poles, complex)
        self.gain, self.poles, self.delay = gain, p, delay
        self.num = gain * np.prod(abs(p[p != 0])) * np.array([lead, 1.0])
        self.span = delay + np.sum(1 / abs(p[p != 0]))
        self.whole, part = int(delay), delay % 1
        self.c = np.polyval(self.num, p) / np.prod(p[:, None] - p + np.eye(len(p)), axis=1)
        self.a, self.new, self.old = np.exp(p), self._held(1 - part), np.exp(p * (1 - part)) * self._held(part)

    def _held(self, span):
        return np.array([np.expm1(p * span) / p if p else span for p in self.poles])

    def model(self, dt):
        den = np.poly(self.poles).real
        return Model(self.num * [dt, 1], den * dt ** np.arange(len(den))[::-1], self.delay * dt)

    def respond(self, op):
        """pv from rest."""
        late = np.r_[np.zeros(self.whole), op][: len(op)]
        modes = zip(self.a, self.new, self.old, self.c, strict=True)
        return sum(c * lfilter([0, new, old], [1, -a], late) for a, new, old, c in modes).real

    def close(self, gains, sp, sense=lambda k, y: y, limits=(-np.inf, np.inf), drive=lambda u: u):
        """op and pv from rest under a PID (kp, ki, kd, tf), with its derivative on pv and a clamped integral."""
        (kp, ki, kd, tf), (low, high) = gains, limits
        op, pv, felt = np.zeros(len(sp)), np.zeros(len(sp)), np.zeros(len(sp) + self.whole + 1)
        x, integral, derivative = np.zeros_like(self.a), 0.0, 0.0
        for k, target in enumerate(sp):
            pv[k] = y = sense(k, (self.c @ x).real)
            integral = min(max(integral + ki * (target - y), low), high)
            derivative = (tf * derivative - kd * (y - pv[max(k - 1, 0)])) / (tf + 1)
            op[k] = min(max(kp * (target - y) + integral + derivative, low), high)
            felt[k + self.whole + 1] = drive(op[k])
            x = self.a * x + self.new * felt[k + 1] + self.old * felt[k]
        return op, pv

    def ms(self, gains):
        """The peak sensitivity, or infinity if Nyquist's criterion finds the loop unstable."""
        kp, ki, kd, tf = gains
        z = np.exp(1j * np.geomspace(1e-9, np.pi, 10_000))
        modes = (self.c * (self.new + self.old / z[:, None]) / (z[:, None] - self.a)).sum(axis=1)
        change = 1 - 1 / z
        distance = 1 + modes * z**-self.whole * (kp + ki / change + kd * change / (tf * change + 1))
        phase = np.unwrap(np.angle(distance))
        integrators = np.count_nonzero(self.poles == 0) + (ki != 0)
        half_turns = (phase[-1] - phase[0]) / np.pi - integrators / 2
        stable = abs(half_turns - np.count_nonzero(self.poles.real > 0)) < 0.4
        return float(1 / abs(distance).min()) if stable else np.inf

    def iae(self, gains, samples):
        """After a unit step of the set point, and of a load at the plant's input."""
        tracking = 1 - self.close(gains, np.ones(samples))[1]
        load = self.close(gains, np.zeros(samples), drive=lambda u: u + 1)[1]
        return np.array([abs(tracking).sum(), abs(load).sum()])


def recommended(advice, dt=1.0):
    return in_samples(advice.front["points"][advice.front["recommended"]], dt)


def in_samples(point, dt):
    return point["kp"], point["ki"] * dt, point["kd"] / dt, point["tf"] / dt


def spread(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def draw_plant(rng, kind):
    """A plant, the time that its main response takes, and a cautious PI for it."""
    lag, gain = spread(rng, 8, 120), rng.choice([-1, 1]) * spread(rng, 0.01, 100)
    delay = max(0.5, lag * spread(rng, 0.03, 1.5))
    minor = lag * spread(rng, 0.03, 0.8, rng.integers(kind == "inverse", 4 if kind == "lags" else 2))
    poles, lead, dead = [-1 / lag, *(-1 / minor)], 0.0, delay + minor.sum()
    if kind == "creep":
        slow = lag * spread(rng, 4, 25)
        poles, lead = [*poles, -1 / slow], slow * rng.uniform(0.4, 0.9)
    elif kind == "inverse":
        lead = -lag * spread(rng, 0.1, 1.0)
        dead -= lead
    elif kind == "integrating":
        pi = 0.3 * lag / gain / (dead + 2)
        return Plant(gain / lag, [0, *poles[1:]], delay), 2 * dead + lag / 2, (pi, pi / (12 * (dead + 2)), 0, 0)
    elif kind == "underdamped":
        damping = rng.uniform(0.2, 0.8)
        pole = 2 / lag * complex(-damping, np.sqrt(1 - damping**2))
        settling = lag / 2 / damping + dead
        return (
            Plant(gain, [pole, pole.conjugate(), *poles[1:]], delay),
            settling,
            (0.1 / gain, 0.4 / gain / settling, 0, 0),
        )
    pi = rng.uniform(0.25, 0.5) * lag / gain / (dead + 0.2 * lag)
    return Plant(gain, poles, delay, lead), lag + dead, (pi, pi / lag, 0, 0)


def draw(seed):
    """The labels of a case, its plant, its sample time, and t, op, pv and sp."""
    rng = np.random.default_rng([12, seed])
    kind, test, load = (str(rng.choice(names)) for names in (PLANTS, TESTS, LOADS))
    filtered, coarse, hasty = flawed = (rng.random(3) < 0.3) & [True, True, test != "warm-up"]
    plant, scale, pi = draw_plant(rng, kind)
    rest = max(3, int(scale * (rng.uniform(0.02, 0.15) if hasty else rng.uniform(0.4, 2))))
    rest, hold = rest * (test != "warm-up"), int(scale * rng.uniform(3, 7))
    levels = {"pulse": [1, 0], "doublet": [1, -1, 0], "closed step": [1, 1], "warm-up": [1, 1]}.get(test, [1])
    if test == "PRBS":
        levels, hold = np.r_[1, rng.choice([-1, 1], 30)], max(2, hold // 8)
    move = np.r_[np.zeros(rest), np.repeat(levels, hold)]
    k, closed = np.arange(len(move)), test in ("closed step", "warm-up")
    size = abs(10 * plant.gain) * (scale if kind == "integrating" else 1)

    shapes = {
        "no load": 0 * k,
        "ramp": k / len(k),
        "periodic": 0.6 * np.sin(2 * np.pi * k / (scale * spread(rng, 6, 40)) + rng.uniform(0, 2 * np.pi)),
        "load step": plant.respond(1.0 * (k > rng.uniform(0.2, 0.9) * len(k))),
    }
    shape = shapes[load] / (abs(shapes[load]).max() or 1 if load == "load step" else 1)
    memory = rng.uniform(0.5, 0.9) * filtered
    noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=len(k))) * spread(rng, 0.002, 0.04)
    added = size * (noise + rng.choice([-1, 1]) * rng.uniform(0.03, 0.25) * (shape - shape[0]))
    count = size * (rng.uniform(0.01, 0.05) if coarse else 1e-5)

    def sense(k, y):
        return np.round((y + added[k]) / count) * count

    sp, level = np.sign(plant.gain) * size * move, 40.0
    if test == "warm-up":
        level = 40.0 * (kind == "integrating")
        op, pv = plant.close(pi, sp, sense, (-level, rng.uniform(14, 40)))
    elif closed:
        op, pv = plant.close(pi, sp, sense, (-40, 60))
    else:
        op, pv = 10 * move, sense(k, plant.respond(10 * move))
    dt, base = float(spread(rng, 1e-4, 100)), size * rng.uniform(-5, 20)
    labels = (kind, test, load, *(name for name, has in zip(FLAWS, flawed, strict=True) if has))
    return labels, plant, dt, (k * dt, level + op, base + pv, base + sp if closed else None)


class Outcome(NamedTuple):
    seed: int
    labels: tuple[str, ...]
    cpu: float
    note: str
    ms: float = np.nan  # NaN if refused
    ratio: float = np.nan
    to_fastest: float = np.nan


def trial(seed):
    labels, plant, dt, log = draw(seed)
    began = time.process_time()
    try:
        try:
            identify(*log)
        finally:
            cpu = time.process_time() - began
        advice = tune(*log)
    except RefusalError as refusal:
        return Outcome(seed, labels, cpu, f"refused: {refusal}")
    except Exception as error:
        error.add_note(f"seed {seed}")
        raise
    gains, ratios = recommended(advice, dt), [np.inf, np.inf]
    if (ms := plant.ms(gains)) < np.inf:
        ideal = tune(model=plant.model(dt), sample_time=dt, max_noise_gain=advice.design.limits.get("noise_gain"))
        best = recommended(ideal, dt)
        samples = int(min(20_000, 6 * (plant.span + abs(best[0] / best[1])) + 20 * plant.delay))
        fastest = in_samples(min(ideal.front["points"], key=lambda point: point["objectives"][0]), dt)
        iae = plant.iae(gains, samples)
        ratios = [float(np.mean(iae / plant.iae(other, samples))) for other in (best, fastest)]
    return Outcome(seed, labels, cpu, advice.fit.structure, ms, *ratios)


def row(name, outcomes):
    ms, ratios = np.array([x.ms for x in outcomes]), [x.ratio for x in outcomes if not np.isnan(x.ms)]
    middle, high = np.quantile(ratios or [np.nan], [0.5, 0.9], method="nearest")
    to_fastest = np.median([x.to_fastest for x in outcomes if not np.isnan(x.ms)] or [np.nan])
    counts = len(ms), np.isnan(ms).sum(), np.isinf(ms).sum(), (ms > UNSAFE).sum()
    return f"| {name} | {' | '.join(map(str, counts))} | {middle:.2f} | {high:.2f} | {to_fastest:.2f} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--each", action="store_true", help="print every case")
    args = parser.parse_args()
    trial(args.first_seed)  # loads the compiled kernels, which is not to be timed
    outcomes = []
    with ProcessPoolExecutor(args.jobs) as pool:
        for x in (pool.map if args.jobs > 1 else map)(trial, range(args.first_seed, args.first_seed + args.count)):
            outcomes.append(x)
            if args.each:
                print(f"{x.seed}: {', '.join(x.labels)}: Ms {x.ms:.2f}, IAE {x.ratio:.2f}, {x.note}", flush=True)
    print(f"| kind | count | refused | unstable | Ms > {UNSAFE} | IAE ratio, median | 90th percentile | to fastest |")
    print("|---" * 8 + "|")
    for name in (*PLANTS, *TESTS, *LOADS, *FLAWS):
        if some := [x for x in outcomes if name in x.labels]:
            print(row(name, some))
    print(row("all", outcomes))
    print(f"\n`identify` takes {1000 * np.mean([x.cpu for x in outcomes]):.0f} ms of CPU time on average.")


if __name__ == "__main__":
    main()
