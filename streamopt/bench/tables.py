"""The table of one indicator, as a paper would print it."""

import html
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from streamopt.bench import scores, statistics
from streamopt.bench.experiment import Experiment
from streamopt.bench.results import CASE, Results
from streamopt.search.algorithms import label

TESTS = {
    "rank-sum": "the rank-sum test with Holm's correction",
    "t-test": "Welch's t-test with Holm's correction",
    "kruskal": "Kruskal-Wallis and then Mann-Whitney",
}
LATEX = (
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "*": "{*}",
        "−": "$-$",
        "≈": r"$\approx$",
    }
    | {sign: f"${sign}$" for sign in "<>+"}
)


class Best(str):
    """A cell to set in bold."""


@dataclass(frozen=True)
class Table:
    title: str
    note: str
    header: list[str]
    body: list[list[str]]
    footer: list[list[str]]

    def markdown(self) -> str:
        def escape(text: str) -> str:
            return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", " ".join(text.split()))

        rows = [self.header, ["---"] * len(self.header), *self.body, *self.footer]
        lines = ["| " + " | ".join(_cells(row, escape, "**%s**")) + " |" for row in rows]
        return "\n".join([f"## {escape(self.title)}", "", *lines, "", escape(self.note), ""])

    def latex(self) -> str:
        def escape(text: str) -> str:
            return " ".join(text.split()).translate(str.maketrans(LATEX))

        def lines(rows: list[list[str]]) -> str:
            return "\n".join(" & ".join(_cells(row, escape, r"\textbf{%s}")) + r" \\" for row in rows)

        parts = [
            r"\begin{table*}\centering",
            rf"\caption{{{escape(self.title)}. {escape(self.note)}}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{'l' * len(self.header)}}}\toprule",
            "\n\\midrule\n".join(lines(rows) for rows in ([self.header], self.body, self.footer) if rows),
            r"\bottomrule\end{tabular}}",
            r"\end{table*}",
        ]
        return "\n".join(parts) + "\n"

    def html(self) -> str:
        def line(row: list[str], tag: str) -> str:
            return (
                "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in _cells(row, html.escape, "<b>%s</b>")) + "</tr>"
            )

        rows = line(self.header, "th") + "".join(line(row, "td") for row in self.body + self.footer)
        heading = f"<h2>{html.escape(self.title)}</h2><p>{html.escape(self.note)}</p>"
        return f'{heading}<div class="table"><table>{rows}</table></div>'


def _cells(row: list[str], escape: Callable[[str], str], bold: str) -> list[str]:
    return [bold % escape(cell) if isinstance(cell, Best) else escape(cell) for cell in row]


def tabulate(results: Results, indicator: str) -> Table:
    """A row for each problem and setting, and a column for each algorithm."""
    experiment, lower = results.experiment, scores.ALL[indicator].lower_is_better
    names = list(dict.fromkeys(experiment.algorithms))
    body, means, marks = [], [], []
    for (problem, frequency, severity), runs in results.runs.groupby(CASE, sort=False):
        samples = runs.pivot(index="run", columns="algorithm", values=indicator).reindex(columns=names)
        means.append(samples.mean())
        marks.append(_marks(results, samples, lower))
        best = means[-1].min() if lower else means[-1].max()
        cells = [_cell(samples[name].dropna(), marks[-1].get(name, ""), best) for name in names]
        body.append([problem, f"({frequency:g}, {severity:g})", *cells])
    objectives = max(results.objectives.values())
    what = "Total of a run" if indicator in scores.COSTS else "Mean over environments"
    note = f"{what}: mean (standard deviation) of {results.runs['run'].nunique()} runs, the best in bold. "
    note += f"{'Lower' if lower else 'Higher'} is better. Settings are (frequency, severity)."
    footer = []
    if len(names) > 1 and indicator not in scores.COMPARED:
        ranks, p = statistics.friedman(pd.DataFrame(means).reset_index(drop=True), lower_is_better=lower)
        tallies = {name: Counter(row[name] for row in marks) for name in marks[0]}
        wins = _wins_and_losses(results, indicator, lower).reindex(names, fill_value=0)
        signs = "+−≈?" if any(tally["?"] for tally in tallies.values()) else "+−≈"
        counts = [" / ".join(str(tallies[name][sign]) for sign in signs) if name in tallies else "" for name in names]
        footer = [
            [" / ".join(signs), "", *counts],
            ["Friedman rank", f"p = {p:.2g}", *[f"{ranks[name]:.2f}" for name in names]],
            ["Wins / losses", "", *[f"{wins.at[name, 'wins']} / {wins.at[name, 'losses']}" for name in names]],
        ]
        note += f" + and −: better and worse than {label(experiment.baseline)}"
        note += f" by {TESTS[experiment.test]}, at {experiment.alpha:g}. ≈: no difference shown."
        if "?" in signs:
            needed = _runs_needed(experiment, len(names))
            note += f" ?: too few runs to tell; use {max(needed, results.runs['run'].nunique() + 1)} or more."
    elif indicator in scores.COMPARED:
        note += f" The control is {label(experiment.baseline)}."
    return Table(scores.label(indicator, objectives), note, ["Problem", "Setting", *map(label, names)], body, footer)


def _cell(sample: pd.Series, mark: str, best: float) -> str:
    if sample.empty:
        return "n/a"
    deviation = f" ({sample.std():.2g})" if len(sample) > 1 and np.isfinite(sample).all() else ""
    mean = sample.mean()
    text = f"{mean:.0f}" if 1000 <= abs(mean) < 1e7 else f"{mean:#.4g}"
    return (Best if np.isclose(mean, best, rtol=1e-12, atol=0) else str)(f"{text}{deviation} {mark}".rstrip())


def _marks(results: Results, samples: pd.DataFrame, lower: bool) -> dict[str, str]:
    """Each other algorithm against the control."""
    experiment, control = results.experiment, results.experiment.baseline
    if samples[control].isna().all():
        return {name: "" for name in samples if name != control}
    columns = dict(samples.items())
    if experiment.test == "kruskal":
        marks = statistics.pairwise(columns, lower_is_better=lower, alpha=experiment.alpha)[control].drop(control)
    else:
        test = experiment.test
        marks = statistics.compare(columns, control, lower_is_better=lower, alpha=experiment.alpha, test=test)["mark"]
    needed, base = _runs_needed(experiment, len(columns)), samples[control]

    def is_undecided(sample: pd.Series) -> bool:
        is_apart = sample.min() > base.max() or sample.max() < base.min()
        return bool(is_apart or min(sample.count(), base.count()) < needed)

    return {name: "?" if mark == "≈" and is_undecided(samples[name]) else mark for name, mark in marks.items()}


def _runs_needed(experiment: Experiment, algorithms: int) -> int:
    """The fewest with which the test could tell apart two samples that do not overlap."""
    if experiment.test == "t-test":
        return 2
    alpha = experiment.alpha / (max(1, algorithms - 1) if experiment.test == "rank-sum" else 1)
    return next((n for n in range(2, 100) if statistics.rank_sum(np.arange(n), n + np.arange(n)) < alpha), 100)


def _wins_and_losses(results: Results, indicator: str, lower: bool) -> pd.DataFrame:
    counts = []
    for _, rows in results.environments[[*CASE, "algorithm", "run", "environment", indicator]].groupby(CASE):
        table = rows.pivot(index=["algorithm", "run"], columns="environment", values=indicator)
        series = dict(iter(table.groupby("algorithm")))
        counts.append(statistics.wins_losses(series, lower_is_better=lower, alpha=results.experiment.alpha))
    return pd.concat(counts).groupby(level=0).sum()
