"""`streamopt demo`: a broker, a simulated plant, the tuner and the dashboard, together."""

import asyncio
import json
import logging
from dataclasses import replace
from typing import Annotated

import typer

from streamopt.cli.live import PlantArgument, ready_made
from streamopt.cli.logs import logging_as
from streamopt.cli.long_running import Job, say, together, until_stopped
from streamopt.errors import InputError

APPROVAL = "try-approval"  # a second loop, whose plant keeps still so that its proposal waits for the visitor
PLAN = (
    "The tuner sees only what the device sends. It gets a model, searches for the front of best gains, and sends "
    "better ones. When the plant changes, its sentries notice, SRS chooses how the search responds, and it retunes."
)


def demo(
    plant: PlantArgument = "heater",
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Stop once the plant has run for this many seconds.")
    ] = None,
    no_dashboard: Annotated[bool, typer.Option("--no-dashboard", help="Follow it on the terminal only.")] = False,
) -> None:
    """Watch a simulated plant drift and be retuned."""
    if duration is not None and not duration > 0:
        raise InputError(f"--duration must be a positive number of seconds, not {duration}.")
    with logging_as(as_json=False):
        until_stopped(_demo(plant, duration, with_dashboard=not no_dashboard))


def _demo(plant: str, duration: float | None, *, with_dashboard: bool) -> Job:
    """Nothing is shown until all is ready: a tuner with no plant yet, or still compiling, would look like a fault."""
    from streamopt.live.simulator import Device, simulate
    from streamopt.plants.heater import Heater

    loop, device = ready_made(plant)
    if isinstance(device.plant, Heater):
        device = Device(Heater(brisk=True), loop.controller, loop.gains)
    if account := device.account(device.plant.speed):
        say(f"Simulated: {account.about}")
    say(PLAN)
    say("Getting ready.")

    from streamopt.dashboard import server
    from streamopt.live.mqtt.broker import embedded_broker
    from streamopt.live.mqtt.connection import Broker, Link
    from streamopt.live.service.serve import serve
    from streamopt.live.service.warm_up import warm_up

    loops, (second_loop, second_device) = [loop], ready_made("tank")
    if with_dashboard:
        loops.append(replace(second_loop, name=APPROVAL, mode="approve"))
        second_device.change({"condition": "new actuator"})
    states: dict[str, str] = {}

    def hear(topic: str, payload: bytes, _retained: bool) -> None:
        states[topic] = json.loads(payload or "{}").get("state", "offline")

    async def until_none_is(*unready: str) -> None:
        while len(states) < len(loops) or set(states.values()) & {"offline", "standby", *unready}:
            await asyncio.sleep(0.05)

    async def invite(address: str) -> None:
        await until_none_is("waiting")
        say(f"Dashboard: {address}")
        say(f"  Watch or change the {plant}: {address}/loop?name={loop.name}")
        say(f"  Approve gains for a simulated tank: {address}/loop?name={APPROVAL}&section=advice")
        await asyncio.Future()

    async def run_plants(broker: Broker, address: str) -> None:
        await until_none_is()
        say(f"The simulated {plant} is running. Ctrl-C stops the demo.")
        jobs = [simulate(device, loop.name, broker, say=lambda text: say(f"plant  {text}"), approval=APPROVAL)]
        if with_dashboard:
            jobs += [simulate(second_device, APPROVAL, broker), invite(address)]
        await together(*jobs, asyncio.sleep(duration or float("inf")))

    async def tune(broker: Broker, address: asyncio.Future[str]) -> None:
        await asyncio.to_thread(warm_up)
        page = await address if with_dashboard else ""
        await together(serve(loops, broker), run_plants(broker, page))

    async def run() -> None:
        async with embedded_broker() as broker, Link(broker, ["streamopt/+/status"], hear) as link:
            await link.connected.wait()
            say(f"Broker: {broker}")
            address: asyncio.Future[str] = asyncio.Future()
            pages = [server.serve(broker, on_ready=address.set_result)] if with_dashboard else []
            await together(tune(broker, address), *pages)

    for handler in logging.getLogger().handlers:
        handler.addFilter(_is_news)
    return run()


def _is_news(record: logging.LogRecord) -> bool:
    """Not the second loop's routine, nor advice on how to connect or test a plant, which the demo does itself."""
    routine = getattr(record, "loop", None) == APPROVAL or getattr(record, "state", None) in ("waiting", "learning")
    return record.levelno >= logging.WARNING or not routine
