"""Runs the dashboard as a child process."""

import asyncio
import contextlib
import ipaddress
import socket
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from streamopt.errors import InputError, StreamoptError
from streamopt.live.mqtt.broker import LOOPBACK
from streamopt.live.mqtt.connection import Broker

USUAL_PORT = 8501


def may_control(address: str, *, allow_control: bool) -> bool:
    """Whether pages served on this address may send commands."""
    try:
        return ipaddress.IPv4Address(address).is_loopback or allow_control
    except ValueError:
        raise InputError(f"--address must be an IPv4 address, such as {LOOPBACK}, not {address!r}.") from None


async def serve(
    broker: Broker,
    *,
    port: int | None = None,
    address: str = LOOPBACK,
    allow_control: bool = False,
    results: Path = Path("results"),
    on_ready: Callable[[str], None],
) -> None:
    """Serve until cancelled. `on_ready` is told where the page is, once it answers."""
    address = LOOPBACK if address == "localhost" else address
    control = may_control(address, allow_control=allow_control)
    port = _claim(address, [USUAL_PORT, 0] if port is None else [port])
    host = LOOPBACK if ipaddress.IPv4Address(address).is_unspecified else address
    arguments = [str(broker), "control" if control else "read-only", str(results.resolve()), address, str(port)]
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", "streamopt.dashboard", *arguments],
        env=broker.environment(),  # credentials stay off the command line
        stdin=subprocess.PIPE,  # closes however we end, and the child ends with it
        stdout=subprocess.DEVNULL,
        start_new_session=True,  # Ctrl-C is ours to handle
    )
    try:
        ready = False
        while child.poll() is None:
            if not ready and (ready := await _answers(host, port)):
                on_ready(f"http://{host}:{port}" + ("" if control else " (read-only; see --allow-control)"))
            await asyncio.sleep(0.2)
        raise StreamoptError(f"The dashboard stopped with status {child.returncode}; its messages are above.")
    finally:
        child.kill()  # it stores nothing
        child.communicate()


def _claim(address: str, ports: list[int]) -> int:
    for port in ports:
        with contextlib.suppress(OSError, OverflowError), socket.create_server((address, port)) as probe:
            return int(probe.getsockname()[1])
    raise InputError(f"Port {ports[0]} on {address} is taken or not allowed: choose another --port or --address.")


async def _answers(host: str, port: int) -> bool:
    try:
        _, writer = await asyncio.open_connection(host, port)
    except OSError:
        return False
    writer.close()
    return True
