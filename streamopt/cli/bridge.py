"""`streamopt bridge`: loops in a PLC, as devices on MQTT."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from streamopt.cli.broker import BrokerOption, unless_refused, with_credentials
from streamopt.cli.logs import logging_as
from streamopt.cli.long_running import until_stopped


@with_credentials
def bridge(
    loop_files: Annotated[list[Path], typer.Argument(metavar="LOOP.toml...", help="Loop files with a [plc] table.")],
    broker: BrokerOption,
    log_format: Annotated[Literal["text", "json"], typer.Option(help="With json, each line is one object.")] = "text",
    **credentials: str | None,
) -> None:
    """Connect loops in a PLC, by OPC UA or Modbus TCP."""
    with logging_as(as_json=log_format == "json"):
        from streamopt.bridge.loops import plc_loops
        from streamopt.bridge.relay import Relay
        from streamopt.live.mqtt.connection import Broker

        address = Broker.parse(broker, **credentials)
        relays = [Relay(loop, address) for loop in plc_loops(loop_files)]
        until_stopped(unless_refused(address, *(relay.run() for relay in relays), qos0_only=True))
