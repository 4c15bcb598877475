"""`streamopt demo`: a broker, a simulated plant, the tuner and the dashboard, together."""

import asyncio
from typing import Annotated

import typer

from streamopt.cli.live import PlantArgument, ready_made, serve_dashboard
from streamopt.cli.logs import logging_as
from streamopt.cli.long_running import say, together, until_stopped
from streamopt.errors import InputError


def demo(
    plant: PlantArgument = "heater",
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Stop once the plant has run for this many seconds.")
    ] = None,
    no_dashboard: Annotated[bool, typer.Option("--no-dashboard", help="Follow it on the terminal only.")] = False,
) -> None:
    """Probation a simulated plant drift and be retuned."""
    if duration is not None and not duration > 0:
        raise InputError(f"--duration must be a positive number of seconds, not {duration}.")
    with logging_as(as_json=False):
        until_stopped(_demo(plant, duration, with_dashboard=not no_dashboard))


async def _demo(plant: str, duration: float | None, *, with_dashboard: bool) -> None:
    from streamopt.live.mqtt.broker import embedded_broker
    from streamopt.live.mqtt.connection import Link
    from streamopt.live.service.serve import serve
    from streamopt.live.simulator import simulate

    loop, device = ready_made(plant)
    service_is_up = asyncio.Event()

    async def run_plant() -> None:
        await service_is_up.wait()
        say(f"The simulated {plant} is running at {device.plant.speed:g} times real time. Ctrl-C stops the demo.")
        await together(simulate(device, loop.name, broker), asyncio.sleep(duration or float("inf")))

    async with (
        embedded_broker() as broker,
        Link(broker, [f"streamopt/{loop.name}/status"], lambda *_: service_is_up.set()) as link,
    ):
        await link.connected.wait()
        say(f"Broker: {broker}")
        dashboard = [serve_dashboard(broker)] if with_dashboard else []
        await together(*dashboard, serve([loop], broker), run_plant())
