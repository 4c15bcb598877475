"""Time per candidate of the kernel and of python-control, on the same loops and the same grid.

Run: python benchmarks/kernel.py
"""

import time
from collections.abc import Callable

import control
import numpy as np

from streamopt.tuning.controller import Controller
from streamopt.tuning.design import Design, Goal
from streamopt.tuning.model import Model
from streamopt.tuning.robustness import peak_sensitivity
from streamopt.tuning.scoring import kernel
from streamopt.tuning.scoring.sampling import sample

DT, SAMPLES, CANDIDATES, PEER_CANDIDATES = 0.1, 1000, 100, 10
TARGET = 1000


def seconds(job: Callable[[], object], repeats: int) -> float:
    """Median CPU time, after one call to warm up."""
    job()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return float(np.median(times))


def compare(model: Model) -> None:
    controller = Controller(sample_time=DT, derivative_on="error")
    gains = controller.with_filter(np.random.default_rng(0).uniform([0.5, 0.05, 0.1], [1, 0.1, 1], (CANDIDATES, 3)))
    one = np.ones(CANDIDATES)
    runs = kernel.Runs(*gains.T, sp=one, load=0 * one, low=-np.inf * one, high=np.inf * one, final=one)
    sampled = sample(model, DT)

    # The peer's plant and controllers are built outside the timing, which covers feedback and step_response only.
    z, t = control.tf([1, 0], [1], DT), DT * np.arange(SAMPLES)
    plant = control.c2d(model.system, DT) / z**sampled.lag
    pids = [kp + ki * DT * z / (z - 1) + kd * (z - 1) / ((tf + DT) * z - tf) for kp, ki, kd, tf in gains]
    loops = [pid * plant for pid in pids[:PEER_CANDIDATES]]

    def peer() -> list[np.ndarray]:
        return [control.step_response(control.feedback(loop), t).outputs for loop in loops]

    difference = abs(kernel.trace(sampled, controller, runs, DT, SAMPLES)[0, :PEER_CANDIDATES] - peer()).max()
    ours = seconds(lambda: kernel.simulate(sampled, controller, runs, DT, SAMPLES), 200) / CANDIDATES
    theirs = seconds(peer, 7) / PEER_CANDIDATES
    ms = seconds(lambda: peak_sensitivity(model, controller, gains), 100) / CANDIDATES
    design = Design(model, controller, Goal())
    generation = seconds(lambda: design.score(gains), 100)
    print(
        f"| {model.delay:g} s | {ours * 1e6:.2f} µs | {theirs * 1e6:,.0f} µs | {theirs / ours:,.0f} "
        f"({'meets' if theirs / ours >= TARGET else 'misses'} {TARGET:,}) | {difference:.0e} | {ms * 1e6:.1f} µs "
        f"| {generation * 1e3:.2f} ms |"
    )


if __name__ == "__main__":
    print(f"2 / ((10 s + 1)(2 s + 1)), {SAMPLES} samples of {DT} s, {CANDIDATES} candidates; times per candidate\n")
    print("| delay | kernel | python-control | ratio | largest difference | stability and Ms | all 100, scored |")
    print("|---|---|---|---|---|---|---|")
    for delay in (0.0, 1.0):
        compare(Model((2,), (20, 12, 1), delay))
