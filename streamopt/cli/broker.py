"""What the commands that connect to a broker share: its options, and the end of a command that it refuses."""

import asyncio
import contextlib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamopt.cli.long_running import Job, together
from streamopt.errors import InputError

if TYPE_CHECKING:
    from streamopt.live.mqtt.connection import Broker

URL_HELP = "The broker, as mqtt://HOST[:PORT], or mqtts:// for TLS."
HEAD_START = 1.0  # seconds that a broker has to refuse, before the work begins

BrokerOption = Annotated[str, typer.Option(metavar="URL", help=URL_HELP)]

_CREDENTIALS = {
    "username": typer.Option(metavar="NAME", help="At the broker. Or set STREAMOPT_USERNAME."),
    "password_file": typer.Option(metavar="F", help="Holds the password. Or set STREAMOPT_PASSWORD."),
    "ca_file": typer.Option(metavar="F", help="The broker's authority; by default, the system's."),
    "cert_file": typer.Option(metavar="F", help="A client certificate, if the broker asks for one."),
    "key_file": typer.Option(metavar="F", help="The client certificate's key."),
}


def with_credentials(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the command's `**credentials` as the options that `Broker.parse` takes."""
    *own, _ = inspect.signature(command).parameters.values()
    for name, option in _CREDENTIALS.items():
        annotation: Any = Annotated[str | None, option]
        own.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation))
    command.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]
    return command


async def unless_refused(broker: "Broker", *jobs: Job, qos0_only: bool = False) -> None:
    """Run `jobs` together, but end with an error if the broker's first answer is a refusal. Later ones are logged.

    So is a broker refused that lacks retained messages or QoS 1, unless the jobs need neither.
    """
    from streamopt.live.mqtt.access import lacking
    from streamopt.live.mqtt.connection import admitted

    accepted = asyncio.Event()

    async def watch() -> None:
        await admitted(broker)
        if not qos0_only and (needs := await asyncio.to_thread(lacking, broker)):
            raise InputError(f"{broker} does not offer {', nor '.join(needs)}.")
        accepted.set()
        await asyncio.Future()

    async def work() -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(HEAD_START):
                await accepted.wait()
        await together(*jobs)

    try:
        await together(work(), watch())
    finally:
        for job in jobs:
            job.close()  # or Python would warn of those that never began
