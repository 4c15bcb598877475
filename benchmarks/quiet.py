"""Unchanging plants with noise, spikes and load steps: needless retunes, and models from a constant set point.

python benchmarks/quiet.py --jobs 2
"""

import argparse
from concurrent.futures import ProcessPoolExecutor

from trial import LEARNT, RetunedDevice, Troubled, loop_of

TUNING_IN = 10  # set-point moves in which the starting gains are replaced; every later change is needless


def trial(name: str, samples: int, seed: int) -> str:
    loop = loop_of(name)
    moving = RetunedDevice(loop, plant := Troubled(name, seed), seed)
    still = RetunedDevice(loop, Troubled(name, seed, moves=False), seed)
    since = TUNING_IN * plant.hold
    for _ in range(samples + round(since / loop.controller.sample_time)):
        moving.step()
    for _ in range(samples):
        still.step()
    retunes, models = sum(t > since for t, _ in moving.sent), sum(event["t"] > since for event in moving.models)
    return f"| {name} | {retunes} | {models} | {len(still.models)} |"


def job(task: tuple[str, int, int]) -> str:
    return trial(*task)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    print("| Plant | Needless retunes | Models replaced | Models from a constant set point |\n|---|---|---|---|")
    with ProcessPoolExecutor(options.jobs) as pool:
        for line in pool.map(job, [(name, options.samples, options.seed) for name in LEARNT]):
            print(line, flush=True)


if __name__ == "__main__":
    main()
