"""Tune a log: upload, confirm the columns, select a time range, see the fit and the front, copy the gains."""

import re
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import streamlit as st

from streamopt.errors import RefusalError, StreamoptError
from streamopt.tuning.advice import number_parsing, wording
from streamopt.tuning.advice.figures import figures, log_figure
from streamopt.tuning.advice.report import report
from streamopt.tuning.advice.result import Advice
from streamopt.tuning.advice.tune import tune
from streamopt.tuning.forms import FORMS
from streamopt.tuning.logs import Log, read_columns, read_log

from . import text
from .speed_slider import speed_slider

_ROLES = ("time", "pv", "op", "sp")
_ORDERS = {None: "from the file", True: "day first", False: "month first"}
_FIELDS = {  # by the flag of `streamopt tune` that each stands for
    "time": "Time",
    "pv": "Measurement (pv)",
    "op": "Output (op)",
    "sp": "Set point (sp)",
    "dt": "Seconds between rows",
    "time-unit": "Time unit",
    "dayfirst": "Dates",
    "decimal": "Decimal mark",
    "encoding": "Encoding",
    "sheet": "Sheet",
    "form": "Form",
    "structure": "Terms",
    "present": "Present gains",
    "max-ms": "Highest Ms",
    "output-range": "Output range",
    "step": "Set-point step",
    "max-overshoot": "Most overshoot (%)",
    "max-overshoot-pv": "Most overshoot (pv units)",
    "sample-time": "Sample time (s)",
    "max-noise-gain": "Highest noise gain",
    "full-scale": "Full scale",
    "span": "Span of the sensor",
    "operating-point": "Output before the step",
}


def show() -> None:
    st.title("Tune a log")
    if (upload := _upload()) is None:
        st.info("With the loop in manual and steady, step the output, wait until it settles, and step back.")
        return
    try:
        log = _confirmed_log(upload)
        first, last = _time_range(log, upload.file_id)
        options = _options(log)
        rows = (log.t >= first) & (log.t <= last)
        signals = [None if x is None else x[rows] for x in (log.t, log.op, log.pv, log.sp)]
        inputs = st.session_state["tune_log"][0], first, last, options
        with st.spinner("Fitting a model and searching for gains"):
            advice = _kept("advice", inputs, lambda: tune(*signals, **options))
        pv_unit, op_unit = (wording.unit_in(log.columns.get(role, "")) for role in ("pv", "op"))
        source = {"log": f"{rows.sum()} rows, from {first:g} to {last:g} s", **log.columns}
        st.subheader("Gains")
        _results(_chosen(replace(advice, units=(pv_unit, op_unit)), inputs), Path(upload.name).stem, source)
    except StreamoptError as error:
        st.error("No gains from this log." if isinstance(error, RefusalError) else "Something needs your attention.")
        st.text(in_fields(str(error)))  # it may quote the file, so it is never Markdown


def in_fields(message: str) -> str:
    """A message of `streamopt tune`, naming this page's fields in place of its flags."""
    message = message.replace("Give --dayfirst or --monthfirst", "Choose which under --dayfirst")
    return re.sub(r"(?<![\w'-])--([a-z-]+)", lambda m: f"“{_FIELDS[m[1]]}”" if m[1] in _FIELDS else m[0], message)


def _upload() -> Any:
    """The file last given. The uploader itself forgets it on a visit to another page, so it is emptied at once."""
    state = st.session_state
    key = f"tune_uploader{state['tune_upload'].file_id if 'tune_upload' in state else ''}"
    label = "A logged step test: text, a workbook, MATLAB or Parquet, packed or not"
    st.file_uploader(label, key=key, on_change=lambda: state.update({"tune_upload": state[key]} if state[key] else {}))
    if upload := state.get("tune_upload"):
        st.text(f"Tuning from {upload.name}. Another upload replaces it.")
    return upload


def _field(widget: Callable[..., Any], flag: str, *arguments: Any, of: str = "", **options: Any) -> Any:
    """A field that keeps its value during a visit to another page; if it is `of` a file, only for that one."""
    value = widget(_FIELDS[flag], *arguments, key=f"tune-{flag}{of}", persist_state="session", **options)
    return None if value == "" else value


def _number(place: Any, flag: str, hint: str, of: str = "") -> Any:
    return _field(place.number_input, flag, value=None, format="%g", placeholder=hint, of=of)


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
    pickers, of = st.columns(4), upload.file_id
    usual = {"placeholder": "from the file", "of": of}
    with st.expander("File options"):
        a, b, c = st.columns(3)
        dt = _number(a, "dt", "from the file", of)
        file = {
            "time_unit": _field(b.selectbox, "time-unit", ["ms", "s", "min", "h"], None, **usual),
            "dayfirst": _field(c.selectbox, "dayfirst", list(_ORDERS), format_func=_ORDERS.__getitem__, **usual),
            "decimal": _field(a.selectbox, "decimal", [".", ","], None, **usual),
            "encoding": _field(b.text_input, "encoding", **usual),
            "sheet": _field(c.text_input, "sheet", of=of),
        }
    names = _kept("names", (of, file), lambda: _read(read_columns, upload, file))
    options = file | {"dt": dt}
    for place, role in zip(pickers, _ROLES, strict=True):
        options[role] = _field(place.selectbox, role, names, None, **usual)
    log: Log = _kept("log", (of, options), lambda: _read(read_log, upload, options))
    for place, role in zip(pickers, _ROLES, strict=True):
        place.text(in_fields(log.columns.get(role, "none")))
    return log


def _time_range(log: Log, key: str) -> tuple[float, float]:
    st.subheader("Time range")
    chart, end = st.container(), float(log.t[-1]) or 1.0
    first, last = st.slider(
        "Seconds to fit", 0.0, end, (0.0, end), end / 1000, "%.5g", key=f"range{key}{end}", persist_state="session"
    )
    figure = log_figure(log.t, log.op, log.pv).update_layout(height=280)
    chart.plotly_chart(figure.add_vrect(first, last, fillcolor="#2a7fd4", opacity=0.1, line_width=0), key="tune_data")
    return first, last + end * 1e-9


def _options(log: Log) -> dict[str, Any]:
    st.subheader("Controller and limits")
    a, b, c, d = st.columns(4)
    present = _field(c.text_input, "present", placeholder="in that form, as 2, 0.1, 0")
    options = {
        "form": _field(a.selectbox, "form", list(FORMS), help="The gains are tuned for this controller's own filter."),
        "structure": _field(b.selectbox, "structure", ["pid", "pi", "p"], None, str.upper, placeholder="PID"),
        "max_ms": _field(d.number_input, "max-ms", value=1.8, step=0.1, format="%g"),
    }
    with st.expander("Step, actuator, scales and more limits"):
        a, b, c = st.columns(3)
        step = _field(a.text_input, "step", placeholder="20:70")
        output = _field(b.text_input, "output-range", placeholder="0:100")
        options |= {
            "operating_point": _number(c, "operating-point", "from the log"),
            "max_overshoot": _number(a, "max-overshoot", "no limit"),
            "max_overshoot_pv": _number(b, "max-overshoot-pv", "no limit"),
            "max_noise_gain": _number(c, "max-noise-gain", "from the noise"),
            "sample_time": _number(a, "sample-time", "the log's"),
            "full_scale": _number(b, "full-scale", "op at full output"),
            "span": _number(c, "span", "pv units"),
        }
    if options["full_scale"] is None and output is None:
        options["full_scale"] = log.full_scale
    return options | {  # only now, since a mistake in one field must not hide the others
        "present": number_parsing.gains(present),
        "output_range": number_parsing.numbers("--output-range", output),
        "step": number_parsing.step(step),
    }


def _chosen(advice: Advice, inputs: Any) -> Advice:
    """The advice for the tuning on the slider, which is remembered until the `inputs` change."""
    front, key = advice.front, f"tune_speed{hash(repr(inputs))}"
    last = _kept("choice", inputs, lambda: {"index": front["recommended"]})
    st.session_state.setdefault(key, last["index"])
    last["index"] = speed_slider([point["ms"] for point in front["points"]], front["recommended"], key)
    return advice.choosing(last["index"])


def _results(advice: Advice, name: str, source: dict[str, str]) -> None:
    for warning in advice.warnings:
        st.warning(in_fields(warning))
    st.code("\n".join(wording.use(advice)), language=None, wrap_lines=True)
    st.text("\n".join(f"{key}: {fact}" for key, fact in wording.summary(advice).items()))
    with st.container(horizontal=True):
        st.download_button(
            "Download report", lambda: report(advice, title=name, source=source), f"{name}.html", "text/html",
            on_click="ignore",
        )  # fmt: skip
        st.download_button("Download loop file", advice.loop_file(name), f"{name}.toml", on_click="ignore")
    head, *rows = wording.comparison(advice, in_form=True)
    with st.container(key="tune_comparison"):
        text.table(head, rows)
    st.caption(f"Gains are in the {advice.convention.name} form; {wording.LEGEND}; {wording.MARGINS}.")
    for k, (heading, figure) in enumerate(figures(advice).items()):
        st.subheader(heading)
        st.plotly_chart(figure, key=f"tune_chart{k}")
