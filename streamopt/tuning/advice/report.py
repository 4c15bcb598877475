"""Advice as one HTML file that needs no network."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

from plotly.graph_objects import Figure
from plotly.offline import get_plotlyjs

from streamopt.tuning.advice import wording
from streamopt.tuning.advice.figures import figures
from streamopt.tuning.advice.result import Advice

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 1100px; margin: 2em auto;
  padding: 0 1em; overflow-wrap: break-word }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .3em .5em; border-bottom: 1px solid #dde1e6;
  white-space: pre-line }
th, td:not(:last-child) { white-space: nowrap } thead { background: #f3f5f7 }
pre { background: #eef5fc; padding: 1em; white-space: pre-wrap } .warning { background: #fff3d6; padding: .5em 1em }
"""


def report(advice: Advice, *, title: str, source: Mapping[str, str]) -> str:
    """`source` says where the data came from, as headings and their text."""
    charts = "".join(f"<h2>{name}</h2>{chart(figure, k)}" for k, (name, figure) in enumerate(figures(advice).items()))
    use = "\n".join(wording.use(advice))
    outlook = wording.outlook(advice)
    facts = [fact for fact in wording.summary(advice).items() if fact[0] not in outlook]
    head, *rows = wording.comparison(advice, in_form=True)
    forms = [(name, "\n".join(wording.entry(row))) for name, row in advice.forms.items()]
    body = f"""<pre>{escape(use)}</pre>
{"".join(f'<p class="warning">{escape(warning)}</p>' for warning in advice.warnings)}
<h2>What to expect</h2>{table(outlook.items())}
<h2>What it rests on</h2>{table([*source.items(), *facts])}
<h2>Compared</h2>{table(rows, head)}<p>Gains are in the {advice.convention.name} form; {wording.LEGEND};
{wording.MARGINS}.</p>
{charts}
<h2>Gains in every form</h2>{table(forms)}
"""
    return page(f"Tuning of {title}", body)


def page(title: str, body: str) -> str:
    """`title` is text, and `body` is HTML."""
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><link rel="icon" href="data:,"><style>{_STYLE}</style>
<script>{get_plotlyjs()}</script></head><body>
<h1>{escape(title)}</h1>
{body}</body></html>
"""


def chart(figure: Figure, number: int) -> str:
    figure.update_layout(template="plotly_white")
    return str(
        figure.to_html(full_html=False, include_plotlyjs=False, div_id=f"chart{number}", config={"displaylogo": False})
    )


def table(rows: Iterable[Sequence[str]], head: Sequence[str] = ()) -> str:
    top = "".join(f"<th>{escape(cell)}</th>" for cell in head)
    body = "".join(
        f"<tr><th>{escape(name)}</th>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"
        for name, *cells in rows
    )
    return f"<div style='overflow-x: auto'><table><thead><tr>{top}</tr></thead><tbody>{body}</tbody></table></div>"
