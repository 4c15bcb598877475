"""Run helbig.toml, write its tables, and print the paper's overall ranks R1 and R2. Start it in the project's root."""

import argparse
from pathlib import Path

import pandas as pd

from streamopt import InputError, bench
from streamopt.bench.indicators import INDICATORS

# Section 4.2: R2 counts the three measures that need the true front twice.
WEIGHTS = pd.Series({"solutions": 1, "spacing_n": 1, "accuracy": 1, "stability": 1, "hvr": 2, "vd": 2, "spread": 2})


def ranks(means: pd.DataFrame) -> pd.DataFrame:
    """One case's rank of each algorithm (a row) in each measure, then R1 and R2. An undefined value ranks last."""
    table = pd.DataFrame(
        {name: means[name].rank(ascending=INDICATORS[name].lower_is_better, na_option="bottom") for name in means}
    )[WEIGHTS.index]
    return table.assign(R1=table.sum(axis=1).rank(), R2=(table @ WEIGHTS).rank())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--runs", type=int)
    parser.add_argument("--workers", type=int, default=None)
    parser.add_argument("--out", default="results")
    keys = vars(parser.parse_args())
    out, workers = keys.pop("out"), keys.pop("workers")
    try:
        experiment = bench.Experiment.read(Path(__file__).with_name("helbig.toml"), **keys)
        results = bench.run(experiment, out, workers=workers, progress=True)
    except InputError as error:
        parser.error(str(error))
    print(bench.publish(results)[0])
    runs = results.runs.assign(algorithm=results.runs["algorithm"].str.rpartition(".")[2])
    runs = runs[runs["algorithm"] != "dvepso"]  # only the paper's ten are ranked
    for (frequency, _), setting in runs.groupby(["frequency", "severity"]):
        cases = {
            problem: ranks(case.groupby("algorithm", sort=False)[list(WEIGHTS.index)].mean())
            for problem, case in setting.groupby("problem", sort=False)
        }
        cases["Overall"] = pd.concat(cases.values()).groupby(level=0, sort=False).sum().rank()
        for title, table in cases.items():
            print(f"\n{title}: ranks at {frequency:g} evaluations an environment\n{table.to_string()}")


if __name__ == "__main__":
    main()
