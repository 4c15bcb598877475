"""Four ways to keep a changing plant tuned, on the same noise, spikes and loads. See docs/results.md.

python benchmarks/closed_loop.py --seeds 20 --jobs 2
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from trial import LEARNT, RetunedDevice, Troubled, loop_of

from streamopt.live.loopfile import Loop
from streamopt.live.simulator import Device
from streamopt.tuning import rules
from streamopt.tuning.controller import Gains
from streamopt.tuning.design import Design
from streamopt.tuning.front import front_message, solve
from streamopt.tuning.model import Model
from streamopt.tuning.reduction import reduce
from streamopt.tuning.robustness import peak_sensitivity

CHANGES = [(0.3, 1), (3, 1), (1, 2), (0.5, 2), (2, 1)]  # factors on gain and delay; each as a jump and as a drift
BEFORE, DRIFT, GRACE, SCORED = 5, 3, 3, 6  # in set-point moves
CONTENDERS = ("fixed", "SIMC", "streamopt", "oracle")


def aimed(name: str, objective: str) -> Loop:
    loop = loop_of(name)
    return replace(loop, goal=replace(loop.goal, objectives=(objective, "ms")))


@cache
def oracle(name: str, objective: str, model: Model) -> Gains:
    """The recommended point of a converged front for the true plant, under the same loop file."""
    loop = aimed(name, objective)
    design = Design(model, loop.controller, loop.goal, (model,))  # recommended by the rule for learnt models
    front = front_message(design, solve(design)[0], loop=name, seq=1, converged=True)
    return Gains(*(front["points"][front["recommended"]][key] for key in Gains._fields))


def simc(name: str, model: Model) -> Gains:
    """SIMC at its usual speed, slowed if need be until it keeps the loop's Ms limit on this model."""
    loop = loop_of(name)
    usual = max(reduce(model, loop.controller, order=2).delay, 2 * loop.controller.sample_time)
    ladder = [rules.simc(model, loop.controller, usual * 1.1**k) for k in range(40)]
    return ladder[int(np.argmax(peak_sensitivity(model, loop.controller, ladder) <= loop.goal.limits["ms"]))]


def trial(name: str, seed: int, objective: str) -> dict[str, tuple[float, float, int, int]]:
    """For each contender: scored IAE, the worst true Ms meanwhile, changes of gains, and those that were unstable."""
    loop, probe = aimed(name, objective), Troubled(name, seed)
    dt, hold = loop.controller.sample_time, probe.hold
    start = hold * (BEFORE + np.random.default_rng(seed).uniform(-0.7, 0.2))
    end = start + (DRIFT * hold if seed % 2 else dt)
    change = (start, end, *CHANGES[seed % len(CHANGES)])
    scored_from = hold * (np.ceil(end / hold - 0.25) + 0.25 + GRACE)
    times = dt * np.arange(round((scored_from + SCORED * hold) / dt))

    def run(plant: Troubled, device: Device, step: Any) -> tuple[float, float, int, int]:
        iae, seen, sent, before = 0.0, set(), [], device.gains
        for t in times.tolist():
            sp = (step(t))["sp"]
            if device.gains != before:
                sent.append(peak_sensitivity(plant.truth(t, dt), loop.controller, before := device.gains)[0])
            if t >= scored_from:
                iae += abs(sp - plant.true_pv) * dt
                seen.add((sp, device.gains))
        ms = max(peak_sensitivity(plant.truth(times[-1], dt, sp), loop.controller, gains)[0] for sp, gains in seen)
        return iae, float(ms), len(sent), int(np.isinf(sent).sum())

    def follow(schedule: list[tuple[float, Gains]]) -> tuple[float, float, int, int]:
        device = Device(plant := Troubled(name, seed, change), loop.controller, loop.gains, seed=seed)

        def step(t: float) -> dict[str, float]:
            while schedule and schedule[0][0] <= t:
                device.take(schedule.pop(0)[1]._asdict())
            return device.step()

        return run(plant, device, step)

    ours = RetunedDevice(loop, plant := Troubled(name, seed, change), seed)
    result = run(plant, ours.device, lambda _: ours.step())
    models = [(event["t"], Model(*(event["model"][key] for key in ("num", "den", "delay")))) for event in ours.models]
    middle = float(np.mean(plant.inner.setpoints))
    known = [(t, oracle(name, objective, plant.truth(at, dt, middle))) for t, at in ((0.0, 0.0), (end, end))]
    return {
        "fixed": follow([]),
        "SIMC": follow([(t, simc(name, model)) for t, model in models]),
        "streamopt": result,
        "oracle": follow(known),
    }


def job(task: tuple[str, int, str]) -> dict[str, tuple[float, float, int, int]]:
    return trial(*task)


def report(label: str, results: list[dict[str, Any]]) -> None:
    table = np.array([[result[who] for who in CONTENDERS] for result in results])
    ratio, ms = table[:, :, 0] / table[:, -1:, 0], table[:, :, 1]
    cells = [f"{np.median(ratio[:, k]):.2f} / {np.median(ms[:, k]):.2f}" for k in range(len(CONTENDERS))]
    tail = f"{(ratio[:, 2] <= 1.15).sum()} of {len(table)} | {ratio[:, 2].max():.2f} / {ms[:, 2].max():.2f}"
    print(f"| {label} | {' | '.join(cells)} | {tail} | {table[:, 2, 3].sum():.0f} of {table[:, 2, 2].sum():.0f} |")
    if label == "all":
        for k, who in enumerate(CONTENDERS):
            print(
                f"{who}: geometric mean IAE {np.exp(np.log(ratio[:, k]).mean()):.2f}, true Ms over 1.8 in "
                f"{(ms[:, k] > 1.8).sum()} runs, streamopt ahead in {(ratio[:, 2] < ratio[:, k]).sum()}, "
                f"unstable gains sent {table[:, k, 3].sum():.0f}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--plants", nargs="+", default=LEARNT, choices=LEARNT)
    parser.add_argument("--objective", default="error", help="what streamopt and the oracle trade against Ms")
    parser.add_argument("--each", action="store_true", help="print every run")
    options = parser.parse_args()
    seeds, everything = range(options.first_seed, options.first_seed + options.seeds), []
    print("Median IAE over the oracle's / median true Ms")
    print(f"| Plant | {' | '.join(CONTENDERS)} | Within 15 % | Worst run | Unstable gains sent |\n" + "|---" * 8 + "|")
    with ProcessPoolExecutor(options.jobs) as pool:
        for name in options.plants:
            results = list(pool.map(job, [(name, seed, options.objective) for seed in seeds]))
            for seed, result in zip(seeds, results, strict=True) if options.each else ():
                print(name, seed, *(f"{who} {r[0]:.0f} {r[1]:.2f} {r[2]} {r[3]};" for who, r in result.items()))
            report(name, results)
            everything += results
    report("all", everything)


if __name__ == "__main__":
    main()
