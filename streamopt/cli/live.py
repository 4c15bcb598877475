"""`streamopt run`, `simulate` and `dashboard`: the three parts of a live set-up, each on its own."""

import asyncio
import logging
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from streamopt.cli.logs import logging_as
from streamopt.cli.long_running import Job, say, together, until_stopped
from streamopt.errors import InputError

if TYPE_CHECKING:
    from streamopt.live.loopfile import Loop
    from streamopt.live.mqtt.connection import Broker
    from streamopt.live.simulator import Device

log = logging.getLogger(__name__)

_URL = "The broker, as mqtt://HOST[:PORT], or mqtts:// for TLS."

BrokerOption = Annotated[str, typer.Option(metavar="URL", help=_URL)]
UsernameOption = Annotated[str | None, typer.Option(metavar="NAME", help="At the broker. Or set STREAMOPT_USERNAME.")]
PasswordOption = Annotated[str | None, typer.Option(metavar="F", help="Holds the password. Or set STREAMOPT_PASSWORD.")]
CaOption = Annotated[str | None, typer.Option(metavar="F", help="The broker's authority; by default, the system's.")]
CertOption = Annotated[str | None, typer.Option(metavar="F", help="A client certificate, if the broker asks for one.")]
KeyOption = Annotated[str | None, typer.Option(metavar="F", help="The client certificate's key.")]
PlantArgument = Annotated[str, typer.Argument(metavar="PLANT", help="A plant from `streamopt list`.")]
SpeedOption = Annotated[
    float | None, typer.Option(metavar="X", help="Times real time; by default, a pace that suits the plant.")
]

NO_STATE = "Without --state DIR there is no audit trail, and a restart forgets the models."


def run(
    loop_files: Annotated[list[Path], typer.Argument(metavar="LOOP.toml...", help="Loop files, or folders of them.")],
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help=f"{_URL} By default, an embedded one on loopback.")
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
    username: UsernameOption = None,
    password_file: PasswordOption = None,
    ca_file: CaOption = None,
    cert_file: CertOption = None,
    key_file: KeyOption = None,
) -> None:
    """Keep live loops tuned."""
    access = {
        "username": username,
        "password_file": password_file,
        "ca_file": ca_file,
        "cert_file": cert_file,
        "key_file": key_file,
    }
    with logging_as(as_json=log_format == "json"):
        from streamopt.live.loopfile.fleet import load_loops
        from streamopt.live.mqtt.broker import LOOPBACK
        from streamopt.live.mqtt.connection import Broker

        if broker is None and any(access.values()):
            raise InputError("The embedded broker takes no credentials or certificates. Name yours with --broker.")
        if metrics_address and metrics_port is None:
            raise InputError("--metrics-address needs --metrics-port, such as 9464.")
        given = None if broker is None else Broker.parse(broker, **access)
        metrics = {"metrics_port": metrics_port, "metrics_address": metrics_address or LOOPBACK}
        until_stopped(_run(load_loops(loop_files), given, state, keep_days=keep_days, scheduler=scheduler, **metrics))


async def _run(loops: list["Loop"], given: "Broker | None", state: Path | None, **options: Any) -> None:
    from streamopt.live.mqtt.broker import embedded_broker
    from streamopt.live.service.serve import serve

    async with nullcontext(given) if given else embedded_broker() as broker:
        log.info("Broker: %s", broker, extra={"kind": "broker"})
        if state is None and any(loop.mode != "advise" for loop in loops):
            log.info(NO_STATE)
        await unless_refused(broker, serve(loops, broker, state=state, **options))


def simulate(
    plant: PlantArgument,
    broker: BrokerOption,
    speed: SpeedOption = None,
    username: UsernameOption = None,
    password_file: PasswordOption = None,
    ca_file: CaOption = None,
    cert_file: CertOption = None,
    key_file: KeyOption = None,
) -> None:
    """Simulate a plant with its own PID, as a device on MQTT."""
    from streamopt.live import simulator
    from streamopt.live.mqtt.connection import Broker

    address = Broker.parse(
        broker, username=username, password_file=password_file, ca_file=ca_file, cert_file=cert_file, key_file=key_file
    )
    loop, device = ready_made(plant)
    job = simulator.simulate(device, loop.name, address, speed=speed, say=say)
    say(f"Simulating {plant} under streamopt/{loop.name}/ on {address}. Ctrl-C stops it.")
    until_stopped(unless_refused(address, job))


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
    username: UsernameOption = None,
    password_file: PasswordOption = None,
    ca_file: CaOption = None,
    cert_file: CertOption = None,
    key_file: KeyOption = None,
) -> None:
    """Serve the dashboard."""
    from streamopt.live.mqtt.connection import Broker

    source = Broker.parse(
        broker, username=username, password_file=password_file, ca_file=ca_file, cert_file=cert_file, key_file=key_file
    )
    job = serve_dashboard(source, port=port, address=address, allow_control=allow_control, results=results)
    until_stopped(unless_refused(source, job))


async def unless_refused(broker: "Broker", job: Job) -> None:
    """Run `job`, but end with an error if the broker's first answer is a refusal. A later one is only logged."""
    from streamopt.live.mqtt.connection import admitted

    async def watch() -> None:
        await admitted(broker)
        await asyncio.Future()

    await together(job, watch())


async def serve_dashboard(broker: "Broker", **options: Any) -> None:
    from streamopt.dashboard.server import serve

    await serve(broker, on_ready=lambda where: say(f"Dashboard: {where}"), **options)


def ready_made(plant: str) -> tuple["Loop", "Device"]:
    """A plant's loop file, which is all that the tuner learns of it, and the device that simulates it."""
    from streamopt.live.loopfile import load_loop
    from streamopt.live.simulator import Device
    from streamopt.plants import PLANTS, loop_file

    loop = load_loop(loop_file(plant))
    return loop, Device(PLANTS[plant](), loop.controller, loop.gains)
