"""`streamopt run`, `simulate` and `dashboard`: the three parts of a live set-up, each on its own."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from streamopt.cli.broker import URL_HELP, BrokerOption, unless_refused, with_credentials
from streamopt.cli.logs import logging_as
from streamopt.cli.long_running import Job, say, until_stopped
from streamopt.errors import InputError

if TYPE_CHECKING:
    from streamopt.live.loopfile import Loop
    from streamopt.live.mqtt.connection import Broker
    from streamopt.live.simulator import Device

log = logging.getLogger(__name__)

PlantArgument = Annotated[str, typer.Argument(metavar="PLANT", help="A plant from `streamopt list`.")]
SpeedOption = Annotated[
    float | None, typer.Option(metavar="X", help="Times real time; by default, a pace that suits the plant.")
]

NO_STATE = "Without --state DIR there is no audit trail, and a restart forgets the models."


@with_credentials
def run(
    loop_files: Annotated[list[Path], typer.Argument(metavar="LOOP.toml...", help="Loop files, or folders of them.")],
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help=f"{URL_HELP} By default, an embedded one on loopback.")
    ] = None,
    state: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the audit trail, the recording and the state here.")
    ] = None,
    keep_days: Annotated[float, typer.Option(metavar="D", help="How long telemetry and events are kept.")] = 30.0,
    scheduler: Annotated[
        str | None, typer.Option(metavar="URL", help="Fit and search on this Dask cluster, as tcp://HOST:PORT.")
    ] = None,
    log_format: Annotated[Literal["text", "json"], typer.Option(help="With json, each line is one object.")] = "text",
    metrics_port: Annotated[
        int | None, typer.Option(metavar="PORT", min=0, max=65535, help="Serve Prometheus metrics; 0 picks a port.")
    ] = None,
    metrics_address: Annotated[
        str | None, typer.Option(metavar="IP", help="Where to serve them; by default, on loopback.")
    ] = None,
    **credentials: str | None,
) -> None:
    """Keep live loops tuned."""
    with logging_as(as_json=log_format == "json"):
        from streamopt.live.loopfile.fleet import load_loops
        from streamopt.live.mqtt.broker import LOOPBACK
        from streamopt.live.mqtt.connection import Broker
        from streamopt.live.service.serve import serve

        if broker is None and any(credentials.values()):
            raise InputError("The embedded broker takes no credentials or certificates. Name yours with --broker.")
        if metrics_address and metrics_port is None:
            raise InputError("--metrics-address needs --metrics-port, such as 9464.")
        given = None if broker is None else Broker.parse(broker, **credentials)
        loops = load_loops(loop_files)

        def service(address: Broker) -> Job:
            log.info("Broker: %s", address, extra={"kind": "broker"})
            if state is None and any(loop.mode != "advise" for loop in loops):
                log.info(NO_STATE)
            return serve(
                loops,
                address,
                state=state,
                keep_days=keep_days,
                scheduler=scheduler,
                metrics_port=metrics_port,
                metrics_address=metrics_address or LOOPBACK,
            )

        until_stopped(unless_refused(given, service(given)) if given else _with_embedded_broker(service))


async def _with_embedded_broker(job: Callable[["Broker"], Job]) -> None:
    from streamopt.live.mqtt.broker import embedded_broker

    async with embedded_broker() as broker:
        await job(broker)


@with_credentials
def simulate(
    plant: PlantArgument,
    broker: BrokerOption,
    speed: SpeedOption = None,
    **credentials: str | None,
) -> None:
    """Simulate a plant with its own PID, as a device on MQTT."""
    from streamopt.live import simulator
    from streamopt.live.mqtt.connection import Broker

    address = Broker.parse(broker, **credentials)
    loop, device = ready_made(plant)
    job = simulator.simulate(device, loop.name, address, speed=speed, say=say)
    say(f"Simulating {plant} under streamopt/{loop.name}/ on {address}. Ctrl-C stops it.")
    until_stopped(unless_refused(address, job))


@with_credentials
def dashboard(
    broker: BrokerOption,
    port: Annotated[int | None, typer.Option(help="By default 8501, or any free port.")] = None,
    address: Annotated[
        str, typer.Option(metavar="IP", help="Where to listen. Anywhere but on loopback, the pages are read-only.")
    ] = "127.0.0.1",
    allow_control: Annotated[
        bool, typer.Option("--allow-control", help="Let anyone who can reach --address send commands.")
    ] = False,
    results: Annotated[Path, typer.Option(metavar="DIR", help="The benchmark results to browse.")] = Path("results"),
    **credentials: str | None,
) -> None:
    """Serve the dashboard."""
    from streamopt.dashboard.server import serve
    from streamopt.live.mqtt.connection import Broker

    source = Broker.parse(broker, **credentials)
    job = serve(
        source,
        port=port,
        address=address,
        allow_control=allow_control,
        results=results,
        on_ready=lambda where: say(f"Dashboard: {where}"),
    )
    until_stopped(unless_refused(source, job))


def ready_made(plant: str) -> tuple["Loop", "Device"]:
    """A plant's loop file, which is all that the tuner learns of it, and the device that simulates it."""
    from streamopt.live.loopfile import load_loop
    from streamopt.live.simulator import Device
    from streamopt.plants import PLANTS, loop_file

    loop = load_loop(loop_file(plant))
    return loop, Device(PLANTS[plant](), loop.controller, loop.gains)
