"""Ready-made simulated plants: a loop file each, NAME.toml, and its dynamics beside it."""

from collections.abc import Callable
from pathlib import Path

from streamopt.errors import unknown
from streamopt.live.simulator import Plant

from .heater import Heater
from .processes import Conveyor, Cooler, Drum, Room, Tank
from .servo import Servo
from .valve import Valve

PLANTS: dict[str, Callable[[], Plant]] = {
    "heater": Heater,
    "servo": Servo,
    "tank": Tank,
    "drum": Drum,
    "conveyor": Conveyor,
    "cooler": Cooler,
    "room": Room,
    "valve": Valve,
}


def loop_file(name: str) -> Path:
    """The loop file of a ready-made plant."""
    if name not in PLANTS:
        raise unknown("plant", name, PLANTS)
    return Path(__file__).with_name(f"{name}.toml")
