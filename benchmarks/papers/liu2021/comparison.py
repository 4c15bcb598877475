"""Our means beside those of Liu, Li, Jin and Jiao (2021), as Markdown.

    python benchmarks/papers/liu2021/comparison.py RESULTS PUBLISHED.csv

RESULTS is the folder that the experiments liu-table4.toml and liu-tables5-8.toml wrote, finished or not.
PUBLISHED.csv has the columns table, metric (migd, spacing or hv), problem, frequency, severity, algorithm and mean.
Exits with 1 if a target for osd-srs is missed or lacks runs.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd

from streamopt import StreamoptError
from streamopt.bench import experiments, load
from streamopt.bench.results import CASE, RUN
from streamopt.search.algorithms import label

IDENTIFIED = ["dMOP1", "dMOP2", "dMOP3/fixed", "FDA1", "FDA2", "FDA3", "JY2", "JY5"]
SINGLES = ["osd-rdi", "osd-mdi", "osd-lps", "osd-fps", "osd-pps", "osd-sadi"]
OUR_NAMES = {"dMOP3": "dMOP3/fixed", "F11": "ZF9", "migd": "igd"}


def show(title: str, header: list[str], rows: list[list[str]]) -> None:
    print(f"### {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(row) + " |")
    print()


def figure(value: float) -> str:
    return "–" if pd.isna(value) else f"{value:.3g}"


def read_published(path: Path) -> pd.DataFrame:
    published = pd.read_csv(path).replace(OUR_NAMES).astype({"frequency": float, "severity": float})
    # Table 5 prints dMOP3's row for FDA1 at (20, 10). Table 4 has the true figure for osd-srs.
    row = (published["problem"] == "FDA1") & (published["frequency"] == 20)
    srs = row & (published["algorithm"] == "osd-srs")
    published.loc[row & (published["table"] == 5), "mean"] = float("nan")
    published.loc[srs & (published["table"] == 5), "mean"] = published["mean"][srs & (published["table"] == 4)].max()
    return published


def side_by_side(means: pd.DataFrame, published: pd.DataFrame) -> None:
    for (table, metric), theirs in published.groupby(["table", "metric"]):
        both = theirs.join(means.get(metric, pd.Series(index=means.index, name=metric)), on=[*CASE, "algorithm"])
        ran = both.dropna(subset=metric)
        names = list(ran["algorithm"].unique())
        if not names:
            continue
        rows = []
        for (problem, frequency, severity), case in both.groupby(CASE):
            if case[metric].notna().any():
                cells = case.set_index("algorithm").reindex(names)
                pairs = [f"{figure(a)} ({figure(b)})" for a, b in zip(cells[metric], cells["mean"], strict=True)]
                rows.append([problem, f"{frequency:g}, {severity:g}", *pairs])
        ratios = (ran[metric] / ran["mean"]).groupby(ran["algorithm"]).median()
        rows.append(["Median of ours / published", "", *[figure(ratios[name]) for name in names]])
        show(f"Table {table}, {metric}: ours (published)", ["Problem", "Setting", *map(label, names)], rows)


def servo(means: pd.DataFrame) -> None:
    if "servo" in means.index:
        ours = means.loc["servo"].droplevel([0, 1]).sort_values("igd")[["igd", "spacing", "hv"]]
        rows = [[label(name), *map(figure, row)] for name, row in ours.iterrows()]
        show("Table 8, the servo: ours only, since its scale is not published", ["Algorithm", *ours], rows)


def targets(means: pd.DataFrame, published: pd.DataFrame, environments: pd.DataFrame) -> bool:
    theirs = published[published["table"] == 4].set_index([*CASE, "algorithm"])["mean"]
    rows, near, level = [], 0, 0
    for problem in IDENTIFIED:
        ours = pd.Series(
            {name: means["igd"].get((problem, 10, 10, name)) for name in [*SINGLES, "osd-srs"]}, dtype=float
        )
        srs, singles = ours["osd-srs"], ours[SINGLES]
        paper, best = theirs.get((problem, 10, 10, "osd-srs"), float("nan")), singles.min(skipna=False)
        near, level = near + (srs <= 1.5 * paper), level + (srs <= 1.15 * best)
        winner = "–" if pd.isna(best) else singles.idxmin()
        rows.append([problem, *map(figure, (srs, paper, srs / paper)), winner, *map(figure, (best, srs / best))])
    show("osd-srs at (10, 10)", ["Problem", "MIGD", "Published", "Ratio", "Best single", "Its MIGD", "Ratio"], rows)
    toward, away = (final_lps_share(environments, problem) for problem in ("dMOP2", "dMOP1"))
    checks = {
        f"Within 1.5 times the published MIGD on at least 7 problems: {near} of 8": near >= 7,
        f"Within 15 % of the best single response on each: {level} of 8": level == 8,
        f"LPS's share rises from 0.2 on dMOP2: it ends at {figure(toward)}": toward > 0.2,
        f"LPS's share falls from 0.2 on dMOP1: it ends at {figure(away)}": away < 0.2,
    }
    for text, met in checks.items():
        print(f"- {'Met' if met else 'Missed'}. {text}.")
    return all(checks.values())


def final_lps_share(environments: pd.DataFrame, problem: str) -> float:
    rows = environments.query("problem == @problem and frequency == 10 and severity == 10 and algorithm == 'osd-srs'")
    return rows.groupby("run")["share_lps"].last().mean() if len(rows) else float("nan")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("results", type=Path)
    parser.add_argument("published", type=Path)
    arguments = parser.parse_args()
    try:
        published = read_published(arguments.published)
        names = experiments(arguments.results)
        chosen = [name for name in names if name.startswith("liu-")] or names or [None]
        loaded = [load(arguments.results, name) for name in chosen]
    except (OSError, KeyError, StreamoptError) as error:
        parser.error(str(error))
    runs = pd.concat([results.runs for results in loaded]).groupby(RUN).first()  # both experiments have osd-srs
    groups = runs.groupby([*CASE, "algorithm"])
    print(f"Means of {groups.size().min()} to {groups.size().max()} runs.\n")
    means = groups.mean()
    side_by_side(means, published)
    servo(means)
    environments = pd.concat([results.environments for results in loaded], ignore_index=True)
    return 0 if targets(means, published, environments) else 1


if __name__ == "__main__":
    sys.exit(main())
