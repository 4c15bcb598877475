"""What the supervisor tells a person about models and commands."""

from streamopt.live.intake.types import Command
from streamopt.live.loopfile import Loop
from streamopt.tuning.identify.uncertainty import Estimate
from streamopt.tuning.model_text import change, describe


def accepted(loop: Loop, number: int, old: Estimate | None, new: Estimate) -> str:
    """The first model in full, and a later one by what has changed."""
    units = loop.pv_unit, loop.op_unit
    return f"Accepted model {number}: {change(old.model, new.model, *units) if old else describe(new.model, *units)}."


def obeyed(command: Command) -> str:
    return f"{command.name or 'An operator'} sent {command.action}." + (
        f" Note: {command.note}" if command.note else ""
    )
