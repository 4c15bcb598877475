"""`streamopt replay` and `audit`: what a recording says. Neither writes to it, nor opens a connection."""

import json
import re
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamopt.cli import columns
from streamopt.cli.logs import EPOCH
from streamopt.cli.long_running import say
from streamopt.errors import InputError

if TYPE_CHECKING:
    from streamopt.live.store.database import Session
    from streamopt.live.store.replay import Replay

JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]

_VERDICTS = {
    "match": "The models and gain decisions match the recording.",
    "differ": "The replay DIFFERS from the recording.",
    "cut": "Retention has cut this session's start, so the rest was replayed but cannot be compared.",
}


def replay(
    source: Annotated[Path, typer.Argument(metavar="STATE_OR_LOG", help="A state folder or a log.", readable=False)],
    loop: Annotated[
        Path | None, typer.Option(metavar="LOOP.toml", help="A log's loop file. [default: one that only advises]")
    ] = None,
    time: columns.Time = None,
    pv: columns.Pv = None,
    op: columns.Op = None,
    sp: columns.Sp = None,
    dt: columns.Dt = None,
    time_unit: columns.TimeUnit = None,
    dayfirst: columns.Dayfirst = None,
    decimal: columns.Decimal = None,
    encoding: columns.Encoding = None,
    sheet: columns.Sheet = None,
    as_json: JsonOption = False,
) -> None:
    """Run a recording or a log through the tuner again. Exits with 1 if it differs from the recording."""
    from streamopt.live.loopfile import load_loop
    from streamopt.live.store.database import FILE
    from streamopt.live.store.replay import replay_log
    from streamopt.tuning.logs import read_log

    options = columns.given(locals())
    if source.is_dir() or source.name == FILE:
        if loop or options:
            raise InputError("--loop and the column options are for logs; a state folder has its own. Leave them out.")
        sessions = _replay_state(source, tell=not as_json)
    else:
        given = load_loop(loop) if loop else None
        result = replay_log(read_log(source, **options), given)
        sessions = [asdict(result)]
        if not as_json:
            _tell(str(source), result)
    verdicts = {session["verdict"] for session in sessions}
    if as_json:
        match = False if "differ" in verdicts else (verdicts == {"match"} or None)
        print(json.dumps({"v": 1, "match": match, "sessions": sessions}, allow_nan=False))
    if "differ" in verdicts:
        raise typer.Exit(1)


def _replay_state(folder: Path, *, tell: bool) -> list[dict[str, Any]]:
    from streamopt.live.store.database import reading
    from streamopt.live.store.replay import replay_session

    reports = []
    with reading(folder) as store:
        for session in store.sessions():
            result = replay_session(store, session)
            started, title = _moment(session.wall), f"Session {session.id} of {session.loop}"
            reports.append({"session": session.id, "started": started, "release": session.release, **asdict(result)})
            if tell:
                _tell(
                    f"{title}, from {_clock(session.wall)} by streamopt {session.release}",
                    result,
                )
    if tell and not reports:
        say("Nothing has been recorded yet.")
    return reports


def _tell(title: str, result: "Replay") -> None:
    say(f"{title}: {result.inputs} inputs")
    for event in result.decisions:
        say(f"  {_line(event)}")
    if result.front and result.front["points"] and result.status:
        best = result.front["points"][result.front["recommended"] or 0]
        say(f"  The last front recommends {_gains(best, result.status['form'])}.")
    if result.verdict:
        say(f"  {_VERDICTS[result.verdict]}")
    elif result.status:
        say(f"  At the end: {result.status['reason']}")
    for side, differing in zip(("recorded", "replayed"), result.difference or (), strict=False):
        say(f"    {side}: {json.dumps(differing, ensure_ascii=False) if differing else 'nothing more'}")


def audit(
    state: Annotated[Path, typer.Argument(metavar="STATE", help="The folder given to `run --state`.")],
    as_json: JsonOption = False,
) -> None:
    """Show every change of gains: sent, confirmed by the device, or changed at the device."""
    from streamopt.live.store.database import reading

    with reading(state) as store:
        rows = store.audit()
        sessions = [] if all("form" in row for row in rows) else store.sessions()
    rows = [row if "form" in row else _with_form(row, sessions) for row in rows]
    if as_json:
        rows = [row | {"wall": _moment(row["wall"])} for row in rows]
        print(json.dumps({"v": 1, "audit": rows}, allow_nan=False))
    elif not rows:
        say("No gains have changed.")
    else:
        width = max(len(row["loop"]) for row in rows)
        for row in rows:
            sent = f"#{row['id']} {_gains(row['gains'], row['form'])}: " if row["kind"] == "sent" else ""
            signed = "".join(f"  {key}: {row[key]}" for key in ("name", "note") if key in row)
            say(f"{_clock(row['wall'])}  {row['loop']:{width}}  {row['kind']:9}  {sent}{row['reason']}{signed}")


def _with_form(row: dict[str, Any], sessions: list["Session"]) -> dict[str, Any]:
    """A row that was stored without its form takes that of its session's loop file, or else of the next one kept."""
    from streamopt.live.loopfile import Loop
    from streamopt.tuning.controller import Gains

    own = [session for session in sessions if session.loop == row["loop"]]
    if not own or not row.get("gains"):
        return row | {"form": {}}
    session = next((session for session in reversed(own) if session.wall <= row["wall"]), own[0])
    form, gains = Loop.parse(session.loop_file).convention, Gains(**row["gains"])
    reason = re.sub(r"kp \S+, ki \S+, kd \S*\d", form.words(gains), row["reason"])
    return row | {"reason": reason, "in_form": form.written(gains), "form": asdict(form)}


def _line(event: dict[str, Any]) -> str:
    if (t := event["t"]) is None:
        return str(event["text"])
    return f"{_clock(t) if t > EPOCH else f't={t:.10g} s'}  {event['text']}"


def _gains(gains: dict[str, float], form: dict[str, Any]) -> str:
    from streamopt.tuning.controller import Gains
    from streamopt.tuning.forms import Convention

    return Convention(**form).words(Gains(gains["kp"], gains["ki"], gains["kd"]), digits=4)


def _clock(wall: float) -> str:
    """In this machine's time zone, which it names."""
    return datetime.fromtimestamp(wall, UTC).astimezone().strftime("%Y-%m-%d %H:%M:%S %Z")


def _moment(wall: float) -> str:
    return datetime.fromtimestamp(wall, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
