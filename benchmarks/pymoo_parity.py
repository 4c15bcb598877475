"""Is dnsga2-a, with pymoo's settings, level with pymoo's DNSGA2? Both run on pymoo's DF problems."""

import argparse
import time

import moocore
import numpy as np
from pymoo.algorithms.moo.dnsga2 import DNSGA2
from pymoo.problems.dynamic import df
from scipy.stats import mannwhitneyu

from streamopt import Problem, Tracker
from streamopt.search.optimizers.nsga2 import NSGA2
from streamopt.search.responses import RDI

FREQUENCY = SEVERITY = 10


def ours(problem, seed):
    """A function that runs one generation, and returns the front's objectives."""
    parts = NSGA2(crossover=0.9, crossover_eta=15, mutations=0.9, by_rank=False, clones=False), RDI(0.3)
    tracker = Tracker(Problem(lambda x, _: problem.evaluate(x), problem.xl, problem.xu), parts, 100, seed, threshold=0)
    return lambda: tracker.step().f


def theirs(problem, seed):
    algorithm = DNSGA2(version="A").setup(problem, termination=("n_gen", 10**9), seed=seed)

    def step():
        algorithm.next()
        return algorithm.opt.get("F")

    return step


def migd(side, name, seed, environments):
    """The mean IGD just before each change, and the processor seconds spent searching."""
    problem = getattr(df, name)(n_var=10, nt=SEVERITY, taut=FREQUENCY)
    step, distances, seconds = side(problem, seed), [], 0.0
    for k in range(environments):
        problem.time = k / SEVERITY
        begin = time.process_time()
        front = [step() for _ in range(FREQUENCY)][-1]
        seconds += time.process_time() - begin
        distances.append(moocore.igd(front, problem.pareto_front(use_cache=False)))
    return np.mean(distances), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=["DF1", "DF2", "DF5"])
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--environments", type=int, default=20)
    options = parser.parse_args()
    migd(ours, "DF1", 0, 2)  # loads the compiled code
    print("| problem | MIGD, ours | MIGD, pymoo | rank-sum p | pymoo's time / ours |\n|---|---|---|---|---|")
    for name in options.problems:
        a, b = (
            np.array([migd(side, name, seed, options.environments) for seed in range(options.runs)]).T
            for side in (ours, theirs)
        )
        cells = " | ".join(f"{side[0].mean():.4f} ± {side[0].std(ddof=1):.4f}" for side in (a, b))
        print(
            f"| {name} | {cells} | {mannwhitneyu(a[0], b[0]).pvalue:.2f} | {b[1].sum() / a[1].sum():.0f} |", flush=True
        )


if __name__ == "__main__":
    main()
