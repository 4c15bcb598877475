"""PID fronts against a dense offline search and the classic rules, and how fast they return after a change.

python benchmarks/pid_fronts.py [--algorithm NAME] [--seeds N]
"""

import argparse
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import moocore
import numpy as np
from pid_reference import LEVELS, PLANTS, design_of, reference

from streamopt.errors import RefusalError
from streamopt.live.retuner.front_search import PATIENCE
from streamopt.search import Tracker
from streamopt.tuning.advice.textbook import RULES, by_rule
from streamopt.tuning.design import pid_problem
from streamopt.tuning.front import front_message, solve
from streamopt.tuning.model import Model

CHANGES = {"small": 1.1, "large": 2.0}  # gain, lags and delay each move by up to this factor, either way
MS = np.linspace(1.2, 1.8, 601)


def changed(model, factor, rng):
    gain, lag, delay = factor ** (rng.choice([-1, 1], 3) * rng.uniform(0.5, 1, 3))
    num, den = (np.array(part) * lag ** np.arange(len(part))[::-1] for part in (model.num, model.den))
    return Model(gain * num, den, delay * model.delay)


def curve(errors):
    """The reference's error at each of MS."""
    return np.exp(np.interp(np.log(MS - 1), np.log(LEVELS - 1), np.log(errors)))


def share(points, errors):
    """Of the reference's hypervolume, with its extent scaled to 1 and the reference point at 1.1."""
    dense = np.column_stack([curve(errors), MS])
    corner = dense.max(axis=0) + 0.1 * np.ptp(dense, axis=0)
    points = np.maximum(np.reshape(points, (-1, 2)), [0, MS[0]])
    return moocore.hypervolume(points, ref=corner) / moocore.hypervolume(dense, ref=corner)


def points_of(front):
    return np.array([point["objectives"] for point in front["points"]])


def quality(options):
    rows, rules_tried, dominating = [], 0, 0
    for name, model in PLANTS.items():
        for seed in range(options.seeds):
            design = design_of(model)
            x, _ = solve(design, algorithm=options.algorithm, seed=seed)
            error, ms = points_of(front_message(design, x, loop=name, seq=1, converged=True))[::-1].T
            best = curve(reference(model, options.cache))
            line = np.interp(MS, ms, error, left=np.inf) / best - 1
            steps = np.r_[np.inf, error][np.searchsorted(ms, MS, side="right")] / best - 1
            rows.append((line.max(), steps.max(), np.median(line), line.min()))
            if line.max() > 0.02:
                print(f"{name}, seed {seed}: {line.max():.1%} above the reference at Ms {MS[line.argmax()]:.3f}")
            for rule in RULES:
                with suppress(RefusalError):
                    scores = design.score(by_rule(rule, model, design.controller))
                    if design.feasible(scores)[0]:
                        rules_tried += 1
                        dominating += bool(((scores["error"] < error) & (scores["ms"] <= ms)).any())
    line, steps, typical, least = np.array(rows).T
    print(f"\n{len(PLANTS)} plants, {len(rows)} fronts. Largest excess of error over the reference, Ms 1.2 to 1.8:")
    for label, gaps in (("joining the points", line), ("best point within each Ms", steps)):
        print(f"  {label}: median {np.median(gaps):.2%}, worst {gaps.max():.2%}, {(gaps <= 0.02).sum()} within 2 %")
    print(f"  typical excess {np.median(typical):.2%}; the reference is beaten by at most {-least.min():.2%}")
    print(f"  {dominating} of {rules_tried} classic tunings within the limits dominate a point of the front\n")


def regain(tracker, model, errors):
    """Evaluations and CPU ms to 99 % of the hypervolume (infinite if it rests short of that), and CPU ms to rest."""
    design, before, spent, reached = design_of(model), tracker.evaluations, 0.0, (np.inf, np.inf)
    tracker.wake()
    for _ in range(PATIENCE):
        start = time.process_time()
        front = tracker.step(design)
        spent += 1000 * (time.process_time() - start)
        if reached[0] == np.inf and share(front.f, errors) >= 0.99:
            reached = tracker.evaluations - before, spent
        if tracker.converged:
            break
    return *reached, spent


def recovery(options):
    """Each plant is reached cold, and from a converged front of a changed plant."""
    rows = {label: [] for label in ("cold", *CHANGES)}
    for number, model in enumerate(PLANTS.values()):
        errors = reference(model, options.cache)
        for seed in range(options.seeds):
            for label, found in rows.items():
                tracker = Tracker(pid_problem(), options.algorithm, seed=seed)
                if label in CHANGES:
                    regain(tracker, changed(model, CHANGES[label], np.random.default_rng([number, seed])), errors)
                found.append(regain(tracker, model, errors))
    print("| start | reach 99 % | evaluations | of a cold start's | a third or less | CPU to 99 % | CPU to rest |")
    print("|---|---|---|---|---|---|---|")
    cold = np.array(rows["cold"])[:, 0]
    for label, found in rows.items():
        count, quick, rest = np.array(found).T
        ratio = count[np.isfinite(cold)] / cold[np.isfinite(cold)]
        print(
            f"| {label} | {np.isfinite(count).sum()} of {len(count)} | {np.median(count):.0f} | {np.median(ratio):.2f} "
            f"| {(ratio <= 1 / 3).sum()} of {len(ratio)} | {np.median(quick):.0f} ms | {np.median(rest):.0f} ms |"
        )


def cost(options):
    """CPU time of a live search: a model with its two variants, each a small change from the one before."""
    times, rng = [], np.random.default_rng(0)
    for plant in PLANTS.values():
        tracker = Tracker(pid_problem(), options.algorithm, seed=0)
        for turn in range(1 + options.seeds):
            model = changed(plant, CHANGES["small"], rng)
            variants = replace(model, num=1.1 * np.array(model.num)), replace(model, delay=1.1 * model.delay + 0.1)
            design, start = replace(design_of(model), variants=variants), time.process_time()
            tracker.wake()
            for _ in range(PATIENCE):
                front = tracker.step(design)
                if tracker.converged:
                    break
            front_message(design, front.x, loop="cost", seq=1, converged=True)
            if turn:
                times.append(1000 * (time.process_time() - start))
    median, p95 = np.quantile(times, [0.5, 0.95])
    print(
        f"\nWith two variants, CPU to the converged front: median {median:.0f} ms, p95 {p95:.0f} ms, {len(times)} runs"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algorithm")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir()) / "streamopt-pid-reference")
    arguments = parser.parse_args()
    for part in (quality, recovery, cost):
        part(arguments)
