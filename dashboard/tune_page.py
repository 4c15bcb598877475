"""Tune a log: upload, confirm the columns, select a time range, see the fit and the front, copy the gains."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import streamlit as st

from streamopt.errors import RefusalError, StreamoptError
from streamopt.tuning.advice import number_parsing, wording
from streamopt.tuning.advice.figures import figures, log_figure
from streamopt.tuning.advice.report import report
from streamopt.tuning.advice.result import Advice
from streamopt.tuning.advice.tune import tune
from streamopt.tuning.forms import FORMS
from streamopt.tuning.logs import Log, read_columns, read_log

_ROLES = {"time": "Time", "pv": "Measurement (pv)", "op": "Output (op)", "sp": "Set point (sp)"}
_ORDERS = {None: "from the file", True: "day first", False: "month first"}


def show() -> None:
    st.title("Tune a log")
    upload = st.file_uploader("A logged step test: text, a workbook, MATLAB or Parquet, packed or not")
    if upload is None:
        st.info("With the loop in manual and steady, step the output, wait until it settles, and step back.")
        return
    try:
        log = _confirmed_log(upload)
        first, last = _time_range(log, upload.file_id)
        options = _options(log)
        rows = (log.t >= first) & (log.t <= last)
        signals = [None if x is None else x[rows] for x in (log.t, log.op, log.pv, log.sp)]
        with st.spinner("Fitting a model and searching for gains"):
            advice = _kept(
                "advice", (st.session_state["tune_log"][0], first, last, options), lambda: tune(*signals, **options)
            )
        source = {"log": f"{rows.sum()} rows, from {first:g} to {last:g} s", **log.columns}
        _results(advice, Path(upload.name).stem, source)
    except StreamoptError as error:
        st.error("No gains from this log." if isinstance(error, RefusalError) else "Something needs your attention.")
        st.text(str(error))  # it may quote the file, so it is never Markdown


def _kept(name: str, inputs: Any, work: Callable[[], Any]) -> Any:
    """The visitor's latest result, worked out again only when its inputs change."""
    key = f"tune_{name}"
    if key not in st.session_state or st.session_state[key][0] != inputs:
        st.session_state[key] = inputs, work()
    return st.session_state[key][1]


def _read(reader: Callable[..., Any], upload: Any, options: dict[str, Any]) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        suffix = Path(upload.name).suffix
        path = Path(folder, "log" + (suffix if suffix[1:].isalnum() and len(suffix) < 8 else ""))
        path.write_bytes(upload.getvalue())
        try:
            return reader(path, **options)
        except StreamoptError as error:
            raise type(error)(str(error).replace(str(path), upload.name)) from None


def _confirmed_log(upload: Any) -> Log:
    st.subheader("Columns")
    pickers = st.columns(4)
    with st.expander("File options"):
        a, b, c = st.columns(3)
        dt = a.number_input("Seconds between rows (`--dt`)", value=None, format="%g")
        file = {
            "time_unit": b.selectbox("Time unit", ["ms", "s", "min", "h"], None, placeholder="from the file"),
            "dayfirst": c.selectbox("Dates", list(_ORDERS), format_func=_ORDERS.__getitem__),
            "decimal": a.selectbox("Decimal mark", [".", ","], None, placeholder="from the file"),
            "encoding": b.text_input("Encoding", placeholder="from the file") or None,
            "sheet": c.text_input("Sheet") or None,
        }
    names = _kept("names", (upload.file_id, file), lambda: _read(read_columns, upload, file))
    options = file | {"dt": dt}
    for place, (role, label) in zip(pickers, _ROLES.items(), strict=True):
        options[role] = place.selectbox(label, names, None, placeholder="from the file", key=role + upload.file_id)
    log: Log = _kept("log", (upload.file_id, options), lambda: _read(read_log, upload, options))
    for place, role in zip(pickers, _ROLES, strict=True):
        place.text(log.columns.get(role, "none"))
    return log


def _time_range(log: Log, key: str) -> tuple[float, float]:
    st.subheader("Time range")
    chart, end = st.container(), float(log.t[-1]) or 1.0
    first, last = st.slider("Seconds to fit", 0.0, end, (0.0, end), end / 1000, "%.5g", key=f"range{key}{end}")
    figure = log_figure(log.t, log.op, log.pv).update_layout(height=280)
    chart.plotly_chart(figure.add_vrect(first, last, fillcolor="#2a7fd4", opacity=0.1, line_width=0), key="tune_data")
    return first, last + end * 1e-9


def _options(log: Log) -> dict[str, Any]:
    st.subheader("Controller and limits")
    a, b, c, d = st.columns(4)

    def number(place: Any, label: str, hint: str) -> float | None:
        return place.number_input(label, value=None, format="%g", placeholder=hint)

    options = {
        "form": a.selectbox("Form", list(FORMS), help="The gains are tuned for this controller's own filter."),
        "structure": b.selectbox("Terms", ["pid", "pi", "p"], None, str.upper, placeholder="PID"),
        "present": number_parsing.gains(c.text_input("Present gains, in that form", placeholder="2, 0.1, 0") or None),
        "max_ms": d.number_input("Highest Ms", value=1.8, step=0.1, format="%g"),
    }
    with st.expander("Step, actuator, scales and more limits"):
        a, b, c, d = st.columns(4)
        output = a.text_input("Output range", placeholder="0:100") or None
        options |= {
            "output_range": number_parsing.numbers("Output range", output),
            "step": number_parsing.step(b.text_input("Set-point step", placeholder="20:70") or None),
            "max_overshoot": number(c, "Most overshoot (%)", "no limit"),
            "max_overshoot_pv": number(d, "Most overshoot (pv units)", "no limit"),
            "sample_time": number(a, "Sample time (s)", "the log's"),
            "max_noise_gain": number(b, "Highest noise gain", "from the noise"),
            "full_scale": number(c, "Full scale (op at full output)", "from the range"),
            "span": number(d, "Span of the sensor", "pv units"),
        }
    if options["full_scale"] is None and output is None:
        options["full_scale"] = log.full_scale
    return options


def _results(advice: Advice, name: str, source: dict[str, str]) -> None:
    st.subheader("Gains")
    for warning in advice.warnings:
        st.warning(warning)
    st.code("\n".join(wording.entry(advice.forms[advice.convention.name])), language=None, wrap_lines=True)
    st.text("\n".join(f"{key}: {text}" for key, text in wording.summary(advice).items()))
    with st.container(horizontal=True):
        st.download_button(
            "Download report", lambda: report(advice, title=name, source=source), f"{name}.html", "text/html",
            on_click="ignore",
        )  # fmt: skip
        st.download_button("Download loop file", advice.loop_file(name), f"{name}.toml", on_click="ignore")
    head, *rows = wording.comparison(advice)
    st.table(pd.DataFrame(rows, columns=head).set_index(head[0]).replace("-", "–"))  # a hyphen would be a bullet
    st.caption(f"Gains are parallel; {wording.LEGEND}.")
    for k, (heading, figure) in enumerate(figures(advice).items()):
        st.subheader(heading)
        st.plotly_chart(figure, key=f"tune_chart{k}")
