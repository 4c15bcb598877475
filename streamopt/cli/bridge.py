"""`streamopt bridge`: loops in a PLC, as devices on MQTT."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from streamopt.cli.live import (
    BrokerOption,
    CaOption,
    CertOption,
    KeyOption,
    PasswordOption,
    UsernameOption,
    unless_refused,
)
from streamopt.cli.logs import logging_as
from streamopt.cli.long_running import together, until_stopped


def bridge(
    loop_files: Annotated[list[Path], typer.Argument(metavar="LOOP.toml...", help="Loop files with a [plc] table.")],
    broker: BrokerOption,
    log_format: Annotated[Literal["text", "json"], typer.Option(help="With json, each line is one object.")] = "text",
    username: UsernameOption = None,
    password_file: PasswordOption = None,
    ca_file: CaOption = None,
    cert_file: CertOption = None,
    key_file: KeyOption = None,
) -> None:
    """Connect loops in a PLC, by OPC UA or Modbus TCP."""
    with logging_as(as_json=log_format == "json"):
        from streamopt.bridge.loops import plc_loops
        from streamopt.bridge.relay import Relay
        from streamopt.live.mqtt.connection import Broker

        files = {"password_file": password_file, "ca_file": ca_file, "cert_file": cert_file, "key_file": key_file}
        address = Broker.parse(broker, username=username, **files)
        relays = [Relay(loop, address) for loop in plc_loops(loop_files)]
        until_stopped(unless_refused(address, together(*(relay.run() for relay in relays))))
