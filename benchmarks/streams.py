"""srs-plus beside the better of pymoo's D-NSGA-II A and B on the stream problems, at equal evaluations.

python benchmarks/streams.py [--seeds 10] [--problems rotated,jumps] [--cache FILE]
"""

import argparse
import hashlib
import json
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import moocore
import numpy as np
from peers import SIZE, Adapter, row
from pymoo.algorithms.moo.dnsga2 import DNSGA2
from pymoo.algorithms.moo.nsga2 import NSGA2
from scipy.stats import gmean

from streamopt import Tracker
from streamopt.bench import problems
from streamopt.bench.problems import streams

FIRST, FREQUENCY = 5000, 1200  # evaluations
CHANGES, SEVERITY = 20, 10
OURS, RIVALS = "srs-plus", ("A", "B")


class Constrained(Adapter):
    def __init__(self, problem, objectives):
        super().__init__(problem, objectives)
        self.constraints, self.n_ieq_constr = problem.constraints, 1

    def _evaluate(self, x, out, *args, **kwargs):
        super()._evaluate(x, out)
        out["G"] = self.constraints(x, self.env)


def stepper(who, problem, objectives, seed):
    """A function that runs a generation at a time, and returns the front's points and the evaluations so far."""
    if who not in RIVALS:
        tracker = Tracker(problem, who, SIZE, seed)
        return lambda t: (tracker.step(t).x, tracker.evaluations)
    adapter = (Constrained if problem.constraints else Adapter)(problem, objectives)
    algorithm = DNSGA2(version=who, pop_size=SIZE)
    # pymoo's D-NSGA-II watches only the objectives, and so declines constraints, which its NSGA-II handles.
    # Here it is told of each change in a constrained problem.
    NSGA2.setup(algorithm, adapter, termination=("n_gen", 10**9), seed=seed)

    def step(t):
        algorithm.eps = -1.0 if problem.constraints and t != adapter.env else 0.0
        adapter.env = t
        algorithm.next()
        return algorithm.opt.get("X"), adapter.evaluations

    return step


def run(job):
    """MIGD. Evaluations beyond an environment's allowance come out of the next."""
    who, name, seed = job
    case = problems.load(name, seed=seed)
    step = stepper(who, case.observed(seed), case.objectives, seed)
    distances, spent = [], 0
    for k in range(CHANGES + 1):
        t, end = case.environment(k, k / SEVERITY), FIRST + k * FREQUENCY
        while spent < end:
            x, spent = step(case.moment(t, 1 - (end - spent - SIZE) / FREQUENCY, SEVERITY))
        found, front = case.truth(x, t), case.front(t)
        distances.append(moocore.igd(found if len(found) else front.max(axis=0, keepdims=True) + 1, front))
    return float(np.mean(distances))


def measure(jobs, workers, cache):
    """The MIGD of each job. pymoo's are kept in `cache`, for as long as the problems and settings stay the same."""
    digest = hashlib.sha256(Path(streams.__file__).read_bytes()).hexdigest()[:8]
    keys = {job: " ".join(map(str, [*job, FIRST, FREQUENCY, CHANGES, SEVERITY, SIZE, digest])) for job in jobs}
    kept = json.loads(cache.read_text()) if cache and cache.exists() else {}
    left = [job for job in jobs if keys[job] not in kept]
    with ProcessPoolExecutor(workers) as pool:
        fresh = dict(zip(left, (pool.map if workers > 1 else map)(run, left), strict=True))
    if cache and (theirs := {keys[job]: migd for job, migd in fresh.items() if job[0] in RIVALS}):
        cache.write_text(json.dumps(kept | theirs, indent=0))
    return [fresh[job] if job in fresh else kept[keys[job]] for job in jobs]


def main(options):
    names, seeds = options.problems.split(","), range(options.first_seed, options.first_seed + options.seeds)
    jobs = [(who, name, seed) for name in names for who in (OURS, *RIVALS) for seed in seeds]
    means = np.reshape(measure(jobs, options.jobs, options.cache), (len(names), -1, len(seeds))).mean(axis=2)
    table = np.column_stack([means, means[:, 1:].min(axis=1) / means[:, 0]])
    row("problem", OURS, *(f"D-NSGA-II {who}" for who in RIVALS), f"the better / {OURS}")
    row(*["---"] * 5)
    for name, cells in zip(names, table, strict=True):
        row(name, *cells)
    row("geometric mean", *gmean(table))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--problems", default=",".join(streams.PROBLEMS), help="names, with commas")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps pymoo's results between runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.problems.split(",")) - set(streams.PROBLEMS):
        parser.error(f"no problem {min(unknown)!r}; choose from {', '.join(streams.PROBLEMS)}")
    main(arguments)
