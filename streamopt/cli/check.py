"""`streamopt check`: whether a loop file fits its device and its broker."""

import asyncio
import math
from pathlib import Path
from typing import Annotated

import typer

from streamopt.cli.broker import BrokerOption, with_credentials
from streamopt.cli.long_running import say
from streamopt.errors import InputError, RefusalError

DURATION, SAMPLE_TIMES = 30.0, 3  # the default is the longer of these


@with_credentials
def check(
    loop_file: Annotated[Path, typer.Argument(metavar="LOOP.toml", help="The loop file to check.")],
    broker: BrokerOption = "mqtt://127.0.0.1:1883",
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Seconds to listen; by default 30, or three sample times.")
    ] = None,
    **credentials: str | None,
) -> None:
    """Check a loop file against its device and broker. No gains are sent.

    The exit status is 3 if something is missing or wrong, and 2 for a bad file.
    """
    from streamopt.live.loopfile import load_loop
    from streamopt.live.mqtt.connection import Broker
    from streamopt.live.setup import check as checking

    if duration is not None and not 0 < duration < math.inf:
        raise InputError("--duration must be a number of seconds above 0, such as 30.")
    loop = load_loop(loop_file)
    address = Broker.parse(broker, **credentials)
    seconds = duration or max(DURATION, SAMPLE_TIMES * loop.controller.sample_time)
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:  # MQTT needs a selector on Windows too
        report = runner.run(checking.check(loop, address, seconds, say))
    for heading, lines in report.items():
        say("")
        say(heading)
        for line in lines:
            say(f"  {line.verdict:<8} {line.text}")
    say("")
    verdicts = [line.verdict for lines in report.values() for line in lines]
    if faults := verdicts.count("missing") + verdicts.count("wrong"):
        say(f"{faults} {'things are' if faults > 1 else 'thing is'} missing or wrong.")
        raise typer.Exit(RefusalError.exit_status)
    say("Nothing was found wrong, though some of it could not be told." if "unknown" in verdicts else "All is well.")
