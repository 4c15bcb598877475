"""`streamopt diagnose`: the health of logged loops, worst first."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamopt.cli import columns
from streamopt.cli.long_running import printable
from streamopt.cli.tune import check_targets, write
from streamopt.errors import InputError, StreamoptError

if TYPE_CHECKING:
    from streamopt.tuning.advice.checkup import Checkup


def diagnose(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Logs, or folders of them.", readable=False)],
    time: columns.Time = None,
    pv: columns.Pv = None,
    op: columns.Op = None,
    sp: columns.Sp = None,
    manual: Annotated[str | None, typer.Option(metavar="C", help="A column that is 1 or on while in manual.")] = None,
    dt: columns.Dt = None,
    time_unit: columns.TimeUnit = None,
    dayfirst: columns.Dayfirst = None,
    decimal: columns.Decimal = None,
    encoding: columns.Encoding = None,
    sheet: columns.Sheet = None,
    output_range: Annotated[str | None, typer.Option(metavar="LOW:HIGH", help="The actuator's range.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="F.html", help="Write a self-contained report.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the report if it exists.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON document.")] = False,
) -> None:
    """Find oscillation, and faults of valves and sensors, in logs."""
    from streamopt.tuning.advice import checkup, number_parsing
    from streamopt.tuning.controller import as_range

    reading = columns.given(locals())
    found: list[Checkup] = []
    unread: dict[str, str] = {}
    message: dict[str, Any] = {"v": 1, "logs": []}
    try:
        limits = number_parsing.numbers("--output-range", output_range)
        output = None if limits is None else as_range("--output-range", limits)
        files = _files(logs)
        check_targets([report] if report else [], files, force=force)
        for path in files:
            try:
                found.append(checkup.examine(path, reading, manual=manual, output=output))
            except InputError as error:
                if logs == [path]:
                    raise
                unread[str(path)] = str(error)
        found.sort(key=lambda one: -one.health.severity)
        message["logs"] = [one.as_message() for one in found]
        message["unread"] = [{"file": file, "error": why} for file, why in unread.items()]
        if not as_json:
            print(*map(printable, checkup.lines(found, unread)), sep="\n")
        if not found:
            raise InputError("None of the files could be read as a log.")
        if report:
            from streamopt.tuning.advice.health_report import health_report

            print(write(report, health_report(found, unread), force=force), file=sys.stderr if as_json else sys.stdout)
    except StreamoptError as error:
        if as_json:
            print(json.dumps(message | {"error": str(error)}))
        raise
    if as_json:
        print(json.dumps(message, allow_nan=False))


def _files(paths: list[Path]) -> list[Path]:
    """Each file once. A folder stands for the files directly in it, but for hidden ones and reports."""
    files: list[Path] = []
    for path in paths:
        try:
            if path.is_dir():
                files += sorted(x for x in path.iterdir() if x.is_file() and x.name[0] != "." and x.suffix != ".html")
            else:
                files.append(path)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not files:
        raise InputError(f"There are no logs in {', '.join(map(str, paths))}.")
    return list(dict.fromkeys(files))
