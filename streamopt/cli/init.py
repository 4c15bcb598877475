"""`streamopt init`: listen to a broker, and write a loop file for a device on it."""

import asyncio
import math
import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamopt.cli.broker import BrokerOption, with_credentials
from streamopt.cli.long_running import printable, say
from streamopt.errors import InputError

if TYPE_CHECKING:
    from streamopt.live.setup.heard import Series

SHOWN = 40
OFFERED = 12


@with_credentials
def init(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The loop's name. A device with it in its topics wins.")],
    broker: BrokerOption,
    topic: Annotated[
        list[str] | None, typer.Option(metavar="FILTER", help="Listen only here, such as 'oven/#'. May be repeated.")
    ] = None,
    duration: Annotated[float, typer.Option(metavar="S", help="Seconds to listen: three readings or more.")] = 35.0,
    pv: Annotated[str | None, typer.Option(metavar="SIGNAL", help="The measurement, as TOPIC or TOPIC:PATH.")] = None,
    op: Annotated[str | None, typer.Option(metavar="SIGNAL", help="The PID's output.")] = None,
    sp: Annotated[str | None, typer.Option(metavar="SIGNAL", help="The set point, or none.")] = None,
    time: Annotated[str | None, typer.Option(metavar="SIGNAL", help="The device's clock, or none.")] = None,
    time_unit: Annotated[str | None, typer.Option(metavar="UNIT", help="Of that clock: s, ms, us or ns.")] = None,
    form: Annotated[str | None, typer.Option(metavar="NAME", help="A gain form from `streamopt list`.")] = None,
    gain: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="A gain in use, as a number or a signal. Repeat it.")
    ] = None,
    sample_time: Annotated[float | None, typer.Option(metavar="S", help="Seconds between runs of the PID.")] = None,
    output_range: Annotated[str | None, typer.Option(metavar="LOW:HIGH", help="The limits of op.")] = None,
    span: Annotated[float | None, typer.Option(metavar="X", help="The sensor's range, for forms in % of it.")] = None,
    cooling: Annotated[bool | None, typer.Option("--cooling/--heating", help="More op lowers or raises pv.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="F", help="The file to write; by default NAME.toml.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Overwrite that file.")] = False,
    **credentials: str | None,
) -> None:
    """Listen to a device, and write its loop file. Nothing is published."""
    from streamopt.live.loopfile.loop import check_name
    from streamopt.live.mqtt.connection import Broker
    from streamopt.live.setup import heard, proposal
    from streamopt.tuning.forms import form_named

    check_name(name)
    form_named(form or "parallel")
    for flag, value in {"--duration": duration, "--sample-time": sample_time, "--span": span}.items():
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{flag} must be a positive number, not {value}.")
    answers = proposal.Answers(
        pv=pv,
        op=op,
        sp=sp,
        time=time,
        time_unit=time_unit,
        form=form,
        gains=proposal.gain_pairs(gain or []),
        sample_time=sample_time,
        output=proposal.output_range(output_range) if output_range else None,
        span=span,
        cooling=cooling,
    )
    address = Broker.parse(broker, **credentials)
    file = out or Path(f"{name}.toml")
    if not os.path.isdir(file.parent) or os.path.isdir(file):  # noqa: PTH112 (Path.is_dir raises on a long name)
        raise InputError(f"Cannot write {file}. Give --out a file in a folder that exists.")
    if os.path.lexists(file) and not force:
        force = _at_terminal() and typer.confirm(printable(f"{file} exists. Overwrite it?"))
        if not force:
            raise InputError(f"{file} exists. Give --force to overwrite it, or --out for another file.")

    say(f"Listening to {address} for {duration:g} s.")
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        found = runner.run(heard.listen(address, topic or ["#"], duration))
    if not (series := found.series):
        raise InputError(
            "No signal was heard. Check that the device publishes text or JSON here, and that the broker lets this "
            "user read it. Raise --duration for a slow device, and give --topic if the broker refuses '#'."
        )
    _show(series)
    if found.full:
        say("The broker carries more signals than were kept. Narrow them with --topic.")
    text = proposal.propose(name, series, answers, _ask)
    try:
        with file.open("w" if force else "x", encoding="utf-8") as stream:
            stream.write(text)
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}. Give another with --out.") from None
    for line in ("", *text.splitlines(), "", f"Wrote {file}. Compare it with the device, then:"):
        say(line)
    say("  " + shlex.join(["streamopt", "check", str(file), "--broker", str(address)]))


def _show(heard: list["Series"]) -> None:
    shown = set(sorted(heard, key=lambda series: (series.role in ("", "other"), not series.moves))[:SHOWN])
    width = min(max(len(series.label) for series in shown), 60)
    for series in filter(shown.__contains__, heard):
        numbers = series.numbers
        value = f"{numbers[-1]:g}" if numbers else repr(series.last)
        value = f"{min(numbers):g} to {max(numbers):g}" if series.moves else value
        say(f"  {series.label:{width}}  {value}{'' if series.live else ' (retained)'}")
    if len(heard) > SHOWN:
        say(f"  and {len(heard) - SHOWN} more; --topic narrows them.")


def _at_terminal() -> bool:
    return all(stream and stream.isatty() for stream in (sys.stdin, sys.stdout))


def _ask(flag: str, question: str, choices: Sequence[str]) -> str:
    offered, more = choices[:OFFERED], f" and {len(choices) - OFFERED} more" if len(choices) > OFFERED else ""
    if not _at_terminal():
        among = f": one of {', '.join(map(shlex.quote, offered))}{more}" if choices else ""
        raise InputError(printable(f"{question} Answer with {flag}{'VALUE' if flag[-1] == '=' else ''}{among}."))
    say(question)
    numbered = {str(n): choice for n, choice in enumerate(offered, 1)}
    for n, choice in numbered.items():
        say(f"  {n}  {choice}")
    if more:
        say(f" {more}, which you can name")
    answer = typer.prompt(flag.rstrip("=")).strip()
    return numbered.get(answer, answer)
