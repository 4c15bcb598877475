"""Benchmarks: browse a results folder."""

import html
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import plotly.express as px
import plotly.graph_objects as go
import streamlit as st

from streamopt.bench import Results, experiments, load, scores
from streamopt.bench.report import true_front
from streamopt.bench.results import CASE
from streamopt.bench.tables import tabulate
from streamopt.errors import StreamoptError
from streamopt.search.algorithms import label

MOST_POINTS = 400  # of a front
TRUE_FRONT = "True front"
LEGEND = {"orientation": "h", "y": 0, "yref": "container", "yanchor": "bottom", "title": ""}
QUICK = "--problems FDA1 dMOP2 --algorithms dnsga2-a osd-srs srs-plus --runs 5 --changes 30 --name quick --workers 1"
QUICK_ABOUT = "It compares three algorithms on two moving test problems, in five runs of 30 changes each."

_starter = ThreadPoolExecutor(1)
_quick_runs: dict[Path, Future[str | None]] = {}  # shared by all visitors


def show(folder: Path | str | None, *, control: bool = False) -> None:
    """With `control`, a visitor may fill an empty folder with a quick run."""
    st.title("Benchmarks")
    root = Path(folder or "results")
    found = {
        str(place.relative_to(root) / name): (place, name)
        for place in ([root, *sorted(root.iterdir())] if root.is_dir() else [])
        if not place.is_symlink() or place == root
        for name in experiments(place)
    }
    if (run := _quick_runs.get(root)) and not run.done():
        _wait_for(run)
        return
    if run and (failure := run.result()):
        st.error("The quick run failed.")
        st.text(failure)
    if not found:
        st.info("No results yet. This page shows what `streamopt bench` has stored in the dashboard's results folder.")
        if control:
            st.text(f"A quick run takes about half a minute, and stores its results in {root}.\n{QUICK_ABOUT}")
            st.button("Start a quick run", type="primary", on_click=_start, args=(root,))
        return
    left, middle, right = st.columns([3, 3, 1], vertical_alignment="bottom")
    place, name = found[left.selectbox("Experiment", found)]
    if right.button("Reload", help="Read the runs that have finished since."):
        _load.clear()
    try:
        results = _load(place, name)
        if results.runs.empty:
            st.info("No run of this experiment has finished yet.")
            return
        names = scores.chosen(results.experiment.indicators)
        indicator = middle.selectbox("Indicator", names, format_func=lambda name: scores.ALL[name].label)
        _table(results, indicator)
        _case(results, indicator)
    except StreamoptError as error:
        st.error("These results cannot be read.")
        st.text(str(error))


def _start(root: Path) -> None:
    """A second visitor's run waits its turn, and then finds nothing left to do."""
    _quick_runs[root] = _starter.submit(_quick_run, root)


def _quick_run(root: Path) -> str | None:
    """Why it failed, if it did. A process of its own leaves the pages responsive."""
    command = [sys.executable, "-P", "-m", "streamopt", "bench", *QUICK.split(), "--out", str(root.resolve())]
    ended = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False)
    return (ended.stderr.strip()[-500:] or f"It ended with status {ended.returncode}.") if ended.returncode else None


@st.fragment(run_every=1.0)
def _wait_for(run: Future[str | None]) -> None:
    if run.done():
        st.rerun()
    st.info(f"The quick run is under way, and its results will appear here. {QUICK_ABOUT}")


@st.cache_resource(max_entries=2, show_spinner="Reading the runs")
def _load(place: Path, name: str) -> Results:
    return load(place, name)


def _table(results: Results, indicator: str) -> None:
    table = tabulate(results, indicator)
    st.text(table.note.replace(", the best in bold", ""))
    st.dataframe(pd.DataFrame([*table.body, *table.footer], columns=table.header), hide_index=True)


def _case(results: Results, indicator: str) -> None:
    cases = {
        f"{p} ({f:g}, {s:g})": ((p, f, s), rows) for (p, f, s), rows in results.environments.groupby(CASE, sort=False)
    }
    left, right = st.columns(2)
    case, rows = cases[left.selectbox("Problem (frequency, severity)", cases)]
    last = int(rows["environment"].max())
    environment = right.select_slider("Environment", range(last + 1), last) if last else 0
    means = rows.drop(columns=CASE).groupby(["algorithm", "environment"], sort=False).mean().reset_index()
    means["name"] = means["algorithm"].map(_name)

    title = scores.label(indicator, results.objectives[case[0]])
    log = bool(scores.ALL[indicator].lower_is_better and (means[indicator] > 0).all())
    labels = {indicator: f"{title}, mean over the runs", "name": ""}
    curves = px.line(means, x="environment", y=indicator, color="name", log_y=log, labels=labels)
    left.plotly_chart(curves.update_layout(legend=LEGEND).update_yaxes(tickformat=".3~g"))

    firsts = rows.groupby("algorithm", sort=False)["run"].min()
    fronts = {_name(name): results.fronts(*case, name, run)[environment] for name, run in firsts.items()}
    if (truth := true_front(results, case, environment)) is not None:
        fronts[TRUE_FRONT] = truth  # last, so that the algorithms keep their colours
    figure = _fronts(fronts).update_layout(title="The first run's front", legend=LEGEND)
    right.plotly_chart(figure.update_traces({"marker": {"color": "grey", "size": 2}}, {"name": TRUE_FRONT}))

    for name, curve in means.groupby("name", sort=False):
        shares = curve.set_index("environment").filter(regex="^share_").dropna(axis=1, how="all")
        if not shares.empty:
            shares.columns = [html.escape(column.removeprefix("share_")) for column in shares]
            labels = {"value": "share of the response", "variable": ""}
            areas = px.area(shares, title=f"Shares of {name}", labels=labels, height=340)
            st.plotly_chart(areas.update_layout(legend=LEGEND))


def _name(algorithm: str) -> str:
    return html.escape(label(algorithm))


def _fronts(fronts: dict[str, np.ndarray]) -> go.Figure:
    frames = [pd.DataFrame(scores.thin(f, MOST_POINTS)).rename(columns=lambda k: f"f{k + 1}") for f in fronts.values()]
    axes = list(frames[0])
    points = pd.concat(frame.assign(name=name) for name, frame in zip(fronts, frames, strict=True))
    if len(axes) == 2:
        return px.scatter(points, *axes, color="name")
    if len(axes) == 3:
        return px.scatter_3d(points, *axes, color="name").update_traces(marker_size=3)
    # Parallel coordinates: one trace for each algorithm, with a gap after each point's line.
    lines = [
        go.Scatter(x=[*axes, None] * len(f), y=f.assign(gap=np.nan).to_numpy().ravel(), name=name, opacity=0.4)
        for name, f in zip(fronts, frames, strict=True)
    ]
    return go.Figure(lines).update_traces(mode="lines", line_width=1)
