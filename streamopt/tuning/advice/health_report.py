"""The health of logged loops as one HTML file that needs no network."""

from collections.abc import Mapping, Sequence
from html import escape
from pathlib import PurePath

from streamopt.tuning.advice.checkup import Checkup, tally
from streamopt.tuning.advice.figures import health_figure
from streamopt.tuning.advice.report import chart, page, table

_MOST_CHARTS = 30  # more make the page slow to open


def health_report(found: Sequence[Checkup], unread: Mapping[str, str]) -> str:
    """`found` is ranked already, and `unread` says of each other file why it is no log."""
    names = [PurePath(one.file).name for one in found]
    if len(set(names)) < len(names):
        names = [one.file for one in found]
    rows = [(name, one.verdict, *one.figures.values()) for name, one in zip(names, found, strict=True)]
    body = f"<p>{tally(found, unread)}</p>" if len(found) + len(unread) > 1 else ""
    body += table(rows, ("log", "findings", *found[0].figures))
    if unread:
        body += f"<h2>Not read</h2>{table(unread.items())}"
    if len(found) > _MOST_CHARTS:
        body += f"<p>The first {_MOST_CHARTS} logs have charts.</p>"
    for k, (name, one) in enumerate(zip(names, found, strict=True)):
        body += f"<h2>{k + 1}. {escape(name)}</h2>"
        notes = (f'<p class="warning"><b>{x.kind}</b>: {escape(x.text)}</p>' for x in one.health.findings)
        body += "".join(notes) or "<p>Nothing found.</p>"
        if k < _MOST_CHARTS:
            body += chart(health_figure(one.log.t, one.log.op, one.log.pv, one.log.sp), k)
        body += table(one.log.columns.items())
    return page(f"Health of {names[0] if len(found) == 1 else f'{len(found)} loops'}", body)
