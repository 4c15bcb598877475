"""srs-plus beside pymoo, on the same problems, times and evaluations. See docs/results.md.

python benchmarks/peers.py quality [--law sine|walk|jump|recur] [--seeds 10]
python benchmarks/peers.py kgb | speed | ablation
"""

import argparse
import itertools
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import moocore
import numpy as np
from pymoo.algorithms.moo.dnsga2 import DNSGA2
from pymoo.core.problem import Problem as PymooProblem
from scipy.spatial.distance import cdist
from scipy.stats import gmean, mannwhitneyu

from streamopt import Problem, Tracker
from streamopt.bench import problems
from streamopt.search.optimizers.adaptive import COMPONENTS, Adaptive
from streamopt.search.responses.ensemble import PREDICTORS, Ensemble

SUITE = [f"DF{k}" for k in range(1, 15)]
HELD_OUT = ["DF4", "DF7", "DF11", "DF13"]  # with seeds below 100, these played no part in the design
KGB_SUBSET = ["DF1", "DF5"]
FIRST, FREQUENCY, CHANGES, SIZE = 50, 10, 30, 100


def kgb_algorithm(**options):
    from pymoo.algorithms.moo.kgb import KGB  # needs scikit-learn, which nothing else here does

    return KGB(ps={}, **options)


PYMOO = {"A": partial(DNSGA2, version="A"), "B": partial(DNSGA2, version="B"), "KGB": kgb_algorithm}


def times(law, seed):
    rng, count = np.random.default_rng(seed % 2), CHANGES + 1  # two paths, since true fronts are dear
    match law:
        case "walk":
            return abs(rng.uniform(0, 4) + np.cumsum(rng.normal(0, 0.1, count))).tolist()
        case "jump":
            return rng.uniform(0, 4, count).tolist()
        case "recur":
            return rng.choice(rng.uniform(0, 4, 5), count).tolist()
    return [k / 10 for k in range(count)]


@cache
def benchmark(name, variables=10):
    return problems.load(name, variables=variables)


def disguised(problem, seed):
    """The same problem with its variables in another order, and in units up to a thousand times larger or smaller."""
    rng, (lower, upper) = np.random.default_rng(seed), problem.box(None)
    order, unit = rng.permutation(len(lower)), 10 ** rng.uniform(-3, 3, len(lower))
    back = order.argsort()

    def objectives(x, env):
        return problem.objectives(np.clip((x / unit)[:, back], lower, upper), env)

    return Problem(objectives, lower[order] * unit, upper[order] * unit)


class Adapter(PymooProblem):
    def __init__(self, problem, objectives):
        lower, upper = problem.box(None)
        super().__init__(n_var=len(lower), n_obj=objectives, xl=lower, xu=upper)
        self.objectives, self.env, self.evaluations = problem.objectives, None, 0

    def _evaluate(self, x, out, *args, **kwargs):
        out["F"] = self.objectives(x, self.env)
        self.evaluations += len(x)


def stepper(who, problem, objectives, seed, size=SIZE):
    """A function that runs a generation under an environment, and returns the front and the evaluations so far."""
    if who in PYMOO:
        adapter = Adapter(problem, objectives)
        algorithm = PYMOO[who](pop_size=size).setup(adapter, termination=("n_gen", 10**9), seed=seed)

        def step(env):
            adapter.env = env
            algorithm.next()
            return algorithm.opt.get("F"), adapter.evaluations

        return step
    if who.startswith("no "):
        lacking = set(who.split()[1:])
        who = Adaptive(without=lacking & set(COMPONENTS)), Ensemble(without=lacking & set(PREDICTORS))
    tracker = Tracker(problem, who, size, seed)
    return lambda env: (tracker.step(env).f, tracker.evaluations)


def run(who, name, law, seed, plain):
    """MIGD, evaluations, and processor seconds a generation."""
    case = benchmark(name)
    step = stepper(who, case.problem if plain else disguised(case.problem, seed), case.objectives, seed)
    distances, seconds = [], 0.0
    for k, t in enumerate(times(law, seed)):
        env, begin = case.environment(k, t), time.process_time()
        front, evaluations = [step(env) for _ in range(FREQUENCY if k else FIRST)][-1]
        seconds += time.process_time() - begin
        distances.append(moocore.igd(front, case.front(env)))
    return np.mean(distances), evaluations, seconds / (FIRST + CHANGES * FREQUENCY)


def floor(name, law):
    """The IGD of 100 well-placed points: farthest-first on the true front, then Lloyd's rounds on to its medoids."""
    distances = []
    for k, t in list(enumerate(times(law, 0)))[::3]:
        front = benchmark(name).front(benchmark(name).environment(k, t))
        apart, chosen = cdist(front, front), [0]
        while len(chosen) < min(SIZE, len(front)):
            chosen.append(apart[chosen].min(axis=0).argmax())
        for _ in range(15):
            owner = apart[chosen].argmin(axis=0)
            cells = [np.flatnonzero(owner == centre) for centre in np.unique(owner)]
            chosen = [cell[apart[np.ix_(cell, cell)].sum(axis=1).argmin()] for cell in cells]
        distances.append(apart[chosen].min(axis=0).mean())
    return np.mean(distances)


def one_problem(name, contenders, law, seeds):
    plain = "KGB" in contenders  # it does worse on rescaled variables
    return np.array([[run(who, name, law, seed, plain) for seed in seeds] for who in contenders])


def measure(names, contenders, options, law=None):
    """[problem, contender, seed, (MIGD, evaluations, seconds)]"""
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    job = partial(one_problem, contenders=contenders, law=law or options.law, seeds=seeds)
    with ProcessPoolExecutor(options.jobs) as pool:
        return np.array(list(pool.map(job, names)))


def row(*cells):
    print("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else cell for cell in cells) + " |", flush=True)


def quality(options, names=SUITE, rivals=("A", "B")):
    results = measure(names, ["srs-plus", *rivals], options)
    row("problem", "srs-plus", "× floor", "pymoo", "× floor", "pymoo / srs-plus", "rank-sum p")
    row(*["---"] * 7)
    table = []
    for name, (ours, *theirs) in zip(names, results[..., 0], strict=True):
        best, least = min(theirs, key=np.mean), floor(name, options.law)
        table.append([ours.mean(), ours.mean() / least, best.mean(), best.mean() / least, best.mean() / ours.mean()])
        row(name, *table[-1], mannwhitneyu(ours, best).pvalue)
    row("geometric mean", *gmean(table), "")
    if unseen := [cells for name, cells in zip(names, table, strict=True) if name in HELD_OUT]:
        row("held out", *gmean(unseen), "")
    evaluations, seconds = results[..., 1].mean(axis=(0, 2)), np.median(results[..., 2], axis=(0, 2))
    for who, count, cost in zip(["srs-plus", *rivals], evaluations, seconds, strict=True):
        print(f"{who}: {count:.0f} evaluations a run, {1000 * cost:.3g} ms a generation")


def speed(_options):
    contenders = ["A", "srs-plus", "osd-srs"]
    row("members", "variables", "pymoo, ms", "srs-plus, ms", "times less", "osd-srs, ms", "times less")
    row(*["---"] * 7)
    for size, variables in [(SIZE, 10), (SIZE, 100), (300, 30), (1000, 10), (1000, 100)]:
        case, costs = benchmark("DF1", variables), {}
        for _, who in itertools.product(range(9 if size == SIZE else 1), contenders):
            step, changes = stepper(who, case.problem, 2, 0, size), CHANGES if size == SIZE else 4
            envs = [0.0] * FIRST * (size == SIZE) + [k / 10 for k in range(1, changes + 1) for _ in range(FREQUENCY)]
            begin = time.process_time()
            for env in envs:
                step(env)
            costs.setdefault(who, []).append(1000 * (time.process_time() - begin) / len(envs))
        theirs, plus, osd = (float(np.median(costs[who])) for who in contenders)
        row(str(size), str(variables), theirs, plus, theirs / plus, osd, theirs / osd)


def ablation(options):
    """Each cell is the MIGD without an ingredient over that with it, in geometric mean."""
    memory = "recall blend"
    lacks = [*COMPONENTS, *PREDICTORS[1:], memory, " ".join(PREDICTORS[1:])]
    contenders, laws = ["srs-plus", *(f"no {lack}" for lack in lacks)], options.law.split(",")
    names = [name for name in SUITE if name not in HELD_OUT] + ["FDA3"]
    logs = [np.log(measure(names, contenders, options, law)[..., 0]).mean(axis=(0, 2)) for law in laws]
    row("without", *laws)
    row(*["---"] * (1 + len(laws)))
    for k, lack in enumerate(lacks, start=1):
        row(lack, *(f"{np.exp(log[k] - log[0]):.2f}" for log in logs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    kgb = partial(quality, names=KGB_SUBSET, rivals=["KGB"])
    parts = {"quality": quality, "kgb": kgb, "speed": speed, "ablation": ablation}
    parser.add_argument("part", choices=parts)
    parser.add_argument("--law", default="sine", help="how time moves; the ablation takes several, with commas")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
