"""Words on a page. Whatever came from MQTT goes through here, or to a widget that reads no Markdown."""

import re
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from urllib.parse import quote

import streamlit as st

from .messages import Units

STYLE = Path(__file__).with_name("style.css")
QUIET = {"displayModeBar": False}  # for Plotly

_OBJECTIVES = {
    "error": ("error", "relative IAE"),
    "iae": ("set-point IAE", "{pv}·s"),
    "load_iae": ("load IAE", "{pv}·s per {op}"),
    "itae": ("ITAE", "{pv}·s²"),
    "overshoot": ("overshoot", "%"),
    "rise_time": ("rise time", "s"),
    "settling_time": ("settling time", "s"),
    "effort": ("effort", "{op}"),
    "noise_gain": ("noise gain", "{op} per {pv}"),
    "ms": ("Ms", "peak sensitivity"),
    "j1": ("J1", "{pv}·s"),
    "j2": ("J2, rise time", "s"),
}


class Html(str):
    """Markup of our own, which `table` does not escape."""


def objective(name: str, units: Units) -> str:
    """An objective's name and unit, as plain text."""
    return with_unit(*_OBJECTIVES[name], units) if name in _OBJECTIVES else name


def label(name: str) -> str:
    """An objective's name without its unit."""
    return _OBJECTIVES[name][0] if name in _OBJECTIVES else name


def number(value: float) -> str:
    """To three digits, without an exponent where a person would write none."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:.10f}".rstrip("0").rstrip(".") if 1e-6 <= abs(rounded) < 1e7 else f"{rounded:g}"


def sentence(clause: str) -> str:
    return clause and f"{clause[0].upper()}{clause[1:].rstrip('.')}."


def with_unit(label: str, unit: str, units: Units) -> str:
    """`unit` may name {pv} and {op}."""
    return f"{label} ({unit.format(pv=units.pv or 'pv units', op=units.op or 'op units')})"


def verbatim(text: str) -> str:
    """Markdown that shows `text` as it is. Only a code span also stops links and emoji."""
    return "`" + re.sub(r"[`\s]", " ", text) + "`"


def badge(label: str, colour: str) -> Html:
    return Html(f'<span class="so-badge so-{colour}">{escape(label)}</span>')


def link(loop: str) -> Html:
    return Html(f'<a href="loop?name={quote(loop, safe="")}">{escape(loop)}</a>')


def line(label: str, colour: str, sentence: str) -> None:
    st.html(f'<div role="status">{badge(label, colour)} &nbsp;{escape(sentence)}</div>')


def verdict(answer: str, colour: str, *sentences: str) -> None:
    """The short answer to a section's question, above its reasons."""
    reasons = "".join(f"<p>{escape(reason)}</p>" for reason in sentences)
    st.html(f'<div class="so-verdict so-{colour}"><strong>{escape(answer)}</strong>{reasons}</div>')


def tiles(figures: Iterable[tuple[str, str, str]]) -> None:
    """Each figure is a name, a value and a remark."""
    cells = ("<div>{}<b>{}</b><small>{}</small></div>".format(*map(escape, figure)) for figure in figures)
    st.html(f'<div class="so-tiles">{"".join(cells)}</div>')


def table(heads: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "plain") -> None:
    """`kind` names a layout of the style sheet."""

    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{c if isinstance(c, Html) else escape(c)}</{tag}>" for c in cells) + "</tr>"

    body = "".join(row("td", cells) for cells in rows) or row("td", ["None."])
    st.html(
        f'<div class="so-table so-{kind}"><table><thead>{row("th", heads)}</thead><tbody>{body}</tbody></table></div>'
    )
