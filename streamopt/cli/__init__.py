"""The `streamopt` command. Commands import what they need when they run, so that start-up stays quick."""

import atexit
import gc
import logging
import sys
from typing import Annotated

import typer

from streamopt import notice
from streamopt.cli.bench import ListsCommand, bench
from streamopt.cli.bridge import bridge
from streamopt.cli.catalogue import catalogue
from streamopt.cli.check import check
from streamopt.cli.demo import demo
from streamopt.cli.diagnose import diagnose
from streamopt.cli.init import init
from streamopt.cli.live import dashboard, run, simulate
from streamopt.cli.long_running import stoppable
from streamopt.cli.recordings import audit, replay
from streamopt.cli.track import track
from streamopt.cli.tune import GroupedCommand, tune
from streamopt.errors import StreamoptError

app = typer.Typer(
    help="Keep PID loops tuned while their plants drift.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (demo, init, check, run, bridge, simulate, dashboard, tune, diagnose, track, replay, audit):
    app.command(cls=GroupedCommand if command is tune else None)(command)
app.command(cls=ListsCommand)(bench)
app.command("list")(catalogue)


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"streamopt {version('streamopt')}")
        raise typer.Exit


@app.callback()
def _before(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version and exit.")] = False,
) -> None:
    notice.log.setLevel(logging.INFO)
    if context.invoked_subcommand == "bench":  # its worker processes may be the only ones that compile
        context.with_resource(notice.shared())
    if context.invoked_subcommand in ("demo", "run", "bridge", "simulate", "dashboard", "track"):
        context.with_resource(stoppable())  # while they import, they own nothing to clean up


def main() -> None:
    """Run the command line. An error that the user can mend becomes one message and an exit status."""
    logging.basicConfig(format="%(message)s")
    usual = gc.get_threshold()
    if sys.argv[1:2] == ["tune"]:  # a short run that mostly imports, and so leaves little to collect
        gc.set_threshold(1_000_000)
        atexit.register(gc.freeze)
    try:
        app(prog_name="streamopt")
    except StreamoptError as error:
        print(f"streamopt: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    finally:
        gc.set_threshold(*usual)
