"""Rerun Liu, Li, Jin and Jiao (2021), and print the figures of README.md as Markdown. Run it again to resume."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from streamopt import StreamoptError, bench
from streamopt.bench import indicators, scores, statistics
from streamopt.bench.results import CASE
from streamopt.search.algorithms import label
from streamopt.search.population import Array
from streamopt.search.responses.prediction import MEMORY

HERE = Path(__file__).parent
SRS, PARALLEL = "osd-srs", "osd-srs-parallel"
POOL = ["osd-rdi", "osd-mdi", "osd-lps", "osd-fps", "osd-pps"]
FORMS = {"dMOP1": ["dMOP1", "dMOP1/wide"], "dMOP3": ["dMOP3/fixed"], "F11": ["ZF9", "ZF9/code"]}


def show(title: str, table: pd.DataFrame) -> None:
    print(f"### {title}\n")
    table = table.reset_index()
    for row in [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]:
        print("| " + " | ".join("–" if pd.isna(v) else f"{v:.3g}" if isinstance(v, float) else v for v in row) + " |")
    print()


def means(runs: pd.DataFrame, indicator: str = "igd") -> pd.DataFrame:
    """A row for each case, and a column for each algorithm."""
    return runs.pivot_table(indicator, CASE, "algorithm", sort=False)


def read_published(path: Path | None) -> pd.DataFrame:
    """The paper's MIGD, shaped as `means`, under each of our forms of its problems."""
    if path is None:
        return pd.DataFrame(index=pd.MultiIndex.from_tuples([], names=CASE), dtype=float)
    rows = pd.read_csv(path).query("metric == 'migd'")
    rows = rows.query("not (table == 5 and problem == 'FDA1' and frequency == 20)")  # a misprint: it is dMOP3's row
    rows = rows.assign(problem=[FORMS.get(name, [name]) for name in rows["problem"]]).explode("problem")
    return means(rows.astype({"frequency": float, "severity": float}), "mean")


def responses(results: bench.Results, published: pd.DataFrame) -> None:
    ours, rows = means(results.runs), {}
    theirs = published.reindex_like(ours)
    for case, runs in results.runs.groupby(CASE, sort=False):
        best, igd = ours.loc[case, POOL].idxmin(), runs.groupby("algorithm")["igd"]
        srs = results.environments.merge(runs.query("algorithm == @SRS")[[*CASE, "algorithm", "run"]])
        shares = srs.groupby("run").last().filter(regex="^share_").mean()
        rows[case] = {
            SRS: ours.loc[case, SRS],
            "published": theirs.loc[case, SRS],
            "ratio": ours.loc[case, SRS] / theirs.loc[case, SRS],
            "best single": best,
            "SRS over it": ours.loc[case, SRS] / ours.loc[case, best],
            "p": statistics.rank_sum(igd.get_group(SRS), igd.get_group(best)),
            **shares,
        }
    show("Table 4 and figure 3: MIGD of SRS, and its last shares", pd.DataFrame(rows).T.rename_axis(CASE))
    show("Table 4: MIGD of each response", ours.rename(columns=label))
    for name, part in ("in", f"environment <= {MEMORY}"), ("after", f"environment > {MEMORY}"):
        show(f"MIGD {name} the warm-up", means(results.environments.query(part))[[*POOL, SRS]])
    fda3 = results.environments.query("problem == 'FDA3' and algorithm == @SRS")
    sign = np.where(np.sin(np.pi * fda3["t"] / 2).round(9) < 0, "negative", "0 or more")
    show("IGD of osd-srs on FDA3", fda3.assign(sine=sign).pivot_table("igd", [*CASE, "sine"]))


def rivals(results: bench.Results, published: pd.DataFrame) -> None:
    runs = results.runs.query("algorithm != @PARALLEL")
    tests, servo = runs.query("problem != 'servo'"), results.runs.query("problem == 'servo'")
    igd = means(tests)
    table = {"MIGD over published, median": (igd / published.reindex_like(igd)).median()}
    for name in results.experiment.indicators:
        table[f"rank in {name}"] = statistics.friedman(means(tests, name), lower_is_better=name != "hv")[0]
        table[f"servo {name}"] = servo.groupby("algorithm")[name].mean()
    show("Tables 5 to 8: mean ranks, and the servo", pd.DataFrame(table).rename(index=label).rename_axis("algorithm"))
    show("Table 5: MIGD", means(results.runs).assign(place=means(runs).rank(axis=1)[SRS]).rename(columns=label))


def on_vectors(front: Array, stretch: float | None) -> Array:
    """The points of a two-objective front that lie exactly on 100 reference vectors: OSD after a perfect search.

    The second objective is first scaled to `stretch` times the range of the first.
    """
    front = front[front[:, 0].argsort()]
    moved = front - front.min(axis=0)
    if stretch is not None:
        moved *= [1, stretch] / moved.max(axis=0)
    weights = moved[:, 0] / moved.sum(axis=1)
    return np.column_stack([np.interp(np.linspace(0, 1, 100), weights, column) for column in front.T])


def servo_limit(results: bench.Results) -> None:
    runs = results.runs.query("problem == 'servo'")[[*CASE, "algorithm", "run"]]
    fronts = [scores.pool(found) for found in zip(*(results.fronts(*run) for run in runs.values), strict=True)]
    igd = {
        f"{stretch or 'unscaled'}": np.mean(
            [indicators.measure(on_vectors(front, stretch), front, ["igd"])["igd"] for front in fronts]
        )
        for stretch in (None, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 16)
    }
    show("The servo: IGD of points exactly on the vectors", pd.DataFrame({"igd": igd}).rename_axis("J2's range / J1's"))


def successor(results: bench.Results, published: pd.DataFrame) -> None:
    ours = results.runs.groupby(CASE, sort=False)["igd"].agg(["mean", "max"])
    show("MIGD of srs-plus, and of MOEA-OSD/SRS as published", ours.assign(published=published.get(SRS)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default="results", help="folder for the runs and their reports")
    parser.add_argument(
        "--runs", type=int, default=10, help="runs of each case in tables 4 to 8 (10; the paper has 20)"
    )
    parser.add_argument("--all-settings", action="store_true", help="add (15, 10) and (20, 10) to tables 4 to 7")
    parser.add_argument("--workers", type=int, help="worker processes (one for each core)")
    parser.add_argument(
        "--published",
        type=Path,
        help="CSV of the paper's means, with the columns table, metric (migd), problem, frequency, severity, "
        "algorithm and mean",
    )
    arguments = parser.parse_args()
    try:
        published = read_published(arguments.published)
    except (OSError, ValueError, KeyError, NameError) as error:
        parser.error(f"cannot read {arguments.published}: {error}. See --help for its columns.")

    def run(name: str, **keys: object) -> bench.Results:
        experiment = bench.Experiment.read(HERE / f"{name}.toml", **keys)
        results = bench.run(experiment, arguments.out, workers=arguments.workers, progress=True)
        if len(experiment.algorithms) > 1:  # there is a comparison to report
            bench.publish(results)
        return results

    size = {"runs": arguments.runs} | ({} if arguments.all_settings else {"settings": [(10, 10)]})
    try:
        responses(run("liu-table4", **size), published)
        eight = bench.Experiment.read(HERE / "liu-tables5-8.toml").algorithms
        compared = run("liu-tables5-8", algorithms=[*eight, PARALLEL], **size)
        rivals(compared, published)
        servo_limit(compared)
        successor(run("srs-plus"), published)
    except StreamoptError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
