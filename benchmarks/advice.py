"""The default recommendation beside the textbook rules, on random plants that are known exactly.

python benchmarks/advice.py --count 200
"""

import argparse

import numpy as np

from streamopt import tune
from streamopt.tuning.advice.textbook import RULES
from streamopt.tuning.model import Model


def draw(seed):
    """One to three lags or an integrator, with a delay of 0.02 to 3 lags, under a PID or, one time in four, a PI."""
    rng = np.random.default_rng([13, seed])
    lag, den = 10 ** rng.uniform(1, 2.5), np.ones(1)
    for share in rng.uniform(0.03, 0.6, rng.integers(3)):
        den = np.polymul(den, [share * lag, 1])
    den = np.polymul(den, [lag, rng.random() > 0.1])
    gain = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1)
    return Model((gain,), tuple(den), lag * 10 ** rng.uniform(-1.7, 0.5)), "pi" if rng.random() < 0.25 else "pid"


def trial(seed):
    """Whether a rule within the limits is better in both error and overshoot; the overshoot; and the error."""
    model, structure = draw(seed)
    rows = tune(model=model, structure=structure).comparison
    ours, rules = rows["recommended"].scores, [rows[name].scores for name in RULES if not rows[name].notes]
    beaten = any(rule["error"] < ours["error"] and rule["overshoot"] < ours["overshoot"] for rule in rules)
    return beaten, ours["overshoot"] if model.den[-1] else np.nan, ours["error"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    beaten, overshoot, error = np.array([trial(options.first_seed + k) for k in range(options.count)]).T
    overshoot = overshoot[np.isfinite(overshoot)]
    print(f"A rule is better in both error and overshoot on {beaten.sum():.0f} of {len(beaten)} plants.")
    print(f"Overshoot is at most 10 % on {(overshoot <= 10).sum()} of {len(overshoot)} self-regulating ones,")
    print(f"and {overshoot.max():.1f} % at worst. The median error is {np.median(error):.2f} of SIMC's.")
