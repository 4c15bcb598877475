"""How often `diagnose` is right. Usage: python benchmarks/health.py [--loops N] [--first SEED] [FOLDER]

FOLDER holds measured loops: NAME.csv with t, sp, pv and op, and labels.csv with name, label and group.
"""

import argparse
import csv
import time
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from streamopt.tuning.health import Health, diagnose

CAUSES = ("healthy", "stiction", "tuning", "load", "saturation", "rate_limit", "quantisation", "frozen")
DRAWN = ("healthy",) * 6 + ("stiction",) * 6 + ("tuning", "load") * 2 + CAUSES[4:]
TWISTS = ("cascade", "short", "filtered", "coarse", "noisy", "oversampled", "wandering", "passing")
PLANTS = {  # ranges of the lag, the second lag and the delay, in samples
    "flow": ((1, 6), (0.2, 1), (1, 3)),
    "pressure": ((6, 25), (0.5, 3), (1, 4)),
    "temperature": ((25, 80), (3, 12), (3, 12)),
    "level": ((30, 100), (1, 5), (1, 5)),
}


def sticky_valve(rng):
    """He's model, Kano's, or plain backlash. In half of them the friction differs at each stop."""
    model, band = rng.choice(["He", "Kano", "backlash"], p=[0.4, 0.45, 0.15]), rng.uniform(1, 6)
    jump = 0 if model == "backlash" else band * rng.uniform(0.2, 1)
    static, moving = (band + jump) / 2, (band - jump) / 2
    way, last, grip, scatter = 0.0, 0.0, static, rng.choice([0, 0.15]) * jump

    def move(x, op):
        nonlocal way, last, grip
        if not (model == "Kano" and way * (op - last) > 0):
            way = np.sign(op - x) if abs(op - x) > grip else 0
            grip = max(moving, rng.normal(static, scatter)) if way else grip
        last = op
        return op - way * moving if way else x

    return move, model, band


def simulate(seed, twist=None):
    """A loop's fault, a description, and its t, op, pv and sp. A `twist` makes it harsh, and half of those stick."""
    rng = np.random.default_rng(seed)
    cause, kind = rng.choice(DRAWN), rng.choice(list(PLANTS))
    if twist:
        cause = rng.choice(["stiction", "healthy", "load", "tuning"], p=[0.5, 0.25, 0.15, 0.1])
        kind = rng.choice(["flow", "pressure"]) if twist == "cascade" else kind
    slower = 8 if twist == "oversampled" else 1
    lag, second, delay = (slower * rng.uniform(*ends) for ends in PLANTS[kind])
    gain, delay, smooth = rng.uniform(0.5, 2.5), round(delay), rng.choice([0, 0, 0.5, 0.7])
    smooth = 0.9 if twist == "filtered" else smooth
    dead = delay + second + smooth / (1 - smooth) + 0.5
    closed = dead * rng.uniform(1.2, 3) + lag * rng.uniform(0.05, 0.4)
    kp = lag / gain / (closed + dead)
    ki = kp / (4 * (closed + dead) if kind == "level" else min(lag, 4 * (closed + dead)))
    a, b = 1.0 if kind == "level" else np.exp(-1 / lag), np.exp(-1 / second)
    push = gain / lag if kind == "level" else gain * (1 - a)
    if cause == "tuning":
        z = np.exp(1j * np.geomspace(0.01 / slower, 3, 2000))
        loop = (kp + ki / (1 - 1 / z)) * push / (z - a) * (1 - b) / (1 - b / z) * z**-delay
        loop *= (1 - smooth) / (1 - smooth / z)
        factor = rng.uniform(0.9, 1.1) / abs(
            loop[np.argmax((np.unwrap(np.angle(-loop)) < 0) & (np.angle(z) > 0.3 / dead))]
        )
        kp, ki = kp * factor, ki * factor
    every = 1 if kind == "flow" else rng.choice([1, 1, 2, 3 if kind == "pressure" else 5])
    n = int(min(max(rng.uniform(1000, 3000), 150 * (closed + dead)), 4000 * every * slower))
    n //= 4 if twist == "short" else 1
    k, noise = np.arange(n), gain * np.exp(rng.uniform(np.log(0.01), np.log(0.15))) / max(1, kp * gain / 3)
    sp, load = np.full(n, 50.0), np.zeros(n)
    stepping = cause == "rate_limit" or rng.random() < 0.3
    drift, keep = rng.uniform(0.05, 0.4), np.exp(-1 / (closed * rng.uniform(5, 30)))
    for j, shock in enumerate(rng.normal(0, drift * np.sqrt(1 - keep**2), n - 1)):
        load[j + 1] = keep * load[j] + shock
    if rng.random() < 0.3:  # quick upsets, such as turbulence
        load += np.convolve(rng.normal(0, rng.uniform(0.03, 0.15), n), 0.8 ** np.arange(20))[:n]
    if rng.random() < 0.3:
        load += rng.uniform(-2, 2, 5)[np.searchsorted(np.sort(rng.uniform(0, n, 4)), k)]
    move, note, top, count = (lambda x, op: op), "", 100, 0
    if cause == "stiction":
        move, model, band = sticky_valve(rng)
        note, stepping = f"{model} {band:.1f}", stepping or model == "backlash"
        count = noise * rng.uniform(1, 4) * (rng.random() < 0.15)
    if stepping:
        size = 15 / max(1, kp * gain) if cause == "rate_limit" else 4 / max(1, kp * gain / 3)
        sp += gain * size * rng.uniform(-1, 1, 7)[np.searchsorted(np.sort(rng.uniform(0, n, 6)), k)]
    if twist == "cascade":  # an outer loop swings the set point
        period = min((closed + dead) * rng.uniform(8, 30), n / 6)
        phase = np.cumsum(rng.normal(2 * np.pi / period, rng.uniform(0, 0.3) / np.sqrt(period), n))
        sp = 50 + gain * rng.uniform(1, 5) * np.sin(phase) * (1 + rng.uniform(0, 0.4) * np.sin(phase / 5.3))
        load += np.convolve(rng.normal(0, rng.uniform(0.03, 0.3), n), 0.6 ** np.arange(20))[:n]
    elif twist == "wandering":
        load += sum(0.6 * np.sin(k / closed * rng.uniform(0.01, 0.15) + rng.uniform(0, 7)) for _ in range(8))
    elif twist == "passing":  # a periodic load that stops
        load += rng.uniform(1, 4) * np.sin(k / (closed + dead) * rng.uniform(0.4, 2)) * (k < n * rng.uniform(0.1, 0.8))
    noise *= 5 if twist == "noisy" else 1
    count = gain * rng.uniform(0.1, 0.5) if twist == "coarse" else count
    if cause == "load":
        period = min((closed + dead) * rng.uniform(3, 15), n / 10)
        phase = np.cumsum(rng.normal(2 * np.pi / period, rng.choice([0, 0.15]) / np.sqrt(period), n))
        load += rng.uniform(2, 6) * (np.sin(phase) if rng.random() < 0.8 else np.tanh(3 * np.sin(phase)))
    elif cause == "saturation":
        top = rng.uniform(54, 60)
        load -= (top - 50 + rng.uniform(1, 3)) * (np.abs(k / n - rng.uniform(0.3, 0.7)) < rng.uniform(0.1, 0.25))
    elif cause == "rate_limit":
        rate = rng.uniform(2, 5) / (closed + dead)
        move = lambda x, op: x + min(max(op - x, -rate), rate)  # noqa: E731
    elif cause == "quantisation":
        count = max(noise * rng.uniform(6, 15), np.ptp(sp) / 8)
    frozen = range(start := int(n * rng.uniform(0.2, 0.7)), start + n // 5) if cause == "frozen" else ()
    op, pv, line = np.empty(n), np.empty(n), [0.0] * delay
    x, integral, seen, y, inner = 50.0, 50.0 + rng.uniform(-1, 1), 50.0, 0.0, 0.0
    for j, shake in enumerate(rng.normal(0, noise, n).tolist()):
        seen = seen if j in frozen else smooth * seen + (1 - smooth) * (50 + y + shake)
        pv[j] = reading = round(seen / count) * count if count else seen
        error = sp[j] - reading
        integral = min(max(integral + ki * error, 0), top)
        op[j] = wanted = min(max(integral + kp * error, 0), top)
        x = move(x, wanted)
        line.append(x - 50 + load[j])
        inner = b * inner + (1 - b) * line[j]
        y = a * y + push * inner
    logged = sp[::every] if np.ptp(sp) > 0 or rng.random() < 0.5 else None
    logged = None if twist and rng.random() < 0.5 else logged
    return str(cause), f"{kind} {note}", (k[::every] * 1.0, op[::every], pv[::every], logged)


def verdict(health: Health) -> str:
    """The cause that a reader would take from the findings."""
    kinds = {finding.kind: finding for finding in health.findings}
    for kind in ("frozen", "stiction", "rate_limit", "quantisation"):
        if kind in kinds:
            return kind
    if "oscillation" in kinds:
        return kinds["oscillation"].details["cause"]
    return next(iter(kinds), "healthy")


def simulated(seeds):
    table, times = defaultdict(Counter), defaultdict(list)
    for seed in seeds:
        cause, _, columns = simulate(seed)
        start = time.process_time()
        said = verdict(diagnose(*columns))
        times[cause == "healthy"].append(time.process_time() - start)
        table[cause][said if said in CAUSES else "other"] += 1
    print("| truth | " + " | ".join((*CAUSES, "other")) + " |\n" + "|---" * (len(CAUSES) + 2) + "|")
    for cause in CAUSES:
        print(f"| {cause} | " + " | ".join(str(table[cause][said]) for said in (*CAUSES, "other")) + " |")
    right, faulty = (
        sum(count(cause) for cause in CAUSES[1:]) for count in (lambda c: table[c][c], lambda c: table[c].total())
    )
    healthy = table["healthy"]
    print(f"\nCauses right: {right} of {faulty} ({right / faulty:.1%}).")
    print(f"Healthy loops with a finding: {healthy.total() - healthy['healthy']} of {healthy.total()}.")
    print(f"Median time: {1e3 * np.median(times[True]):.1f} ms healthy, {1e3 * np.median(times[False]):.1f} ms faulty.")


def harsh(seeds):
    print("\n| twist | sticking valves found | sound valves called sticking |\n|---|---|---|")
    for k, twist in enumerate(TWISTS):
        said = defaultdict(list)
        for seed in seeds[k :: len(TWISTS)]:
            cause, _, columns = simulate(seed, twist)
            said[cause == "stiction"].append(verdict(diagnose(*columns)) == "stiction")
        print(f"| {twist} | " + " | ".join(f"{sum(said[so])} of {len(said[so])}" for so in (True, False)) + " |")


def measured(folder):
    """A group of records of one loop is called sticking if any of them is."""
    groups = defaultdict(lambda: defaultdict(bool))
    for row in csv.DictReader((folder / "labels.csv").read_text().splitlines()):
        log = np.genfromtxt(folder / f"{row['name']}.csv", delimiter=",", names=True)
        sticks = verdict(diagnose(log["t"], log["op"], log["pv"], log["sp"])) == "stiction"
        groups[row["name"].split("_")[0], row["label"]][row["group"]] |= sticks
    print("\n| source | label | loops | called sticking | wrong |\n|---|---|---|---|---|")
    for (source, label), loops in sorted(groups.items()):
        wrong = ", ".join(name for name, sticks in loops.items() if sticks != (label == "stiction"))
        print(f"| {source} | {label} | {len(loops)} | {sum(loops.values())} | {wrong} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--loops", type=int, default=500)
    parser.add_argument("--first", type=int, default=20_000, help="the checks were developed on seeds below this")
    asked = parser.parse_args()
    if asked.loops:
        simulated(range(asked.first, asked.first + asked.loops))
        harsh(range(asked.first, asked.first + asked.loops))
    if asked.folder:
        measured(asked.folder)
