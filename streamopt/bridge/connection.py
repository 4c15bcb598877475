"""What the bridge needs of a PLC, whatever the protocol."""

from collections.abc import Mapping
from typing import Protocol

from streamopt.live.loopfile.plc import PlcTable


class Connection(Protocol):
    """One connection to one loop's points. The bridge makes a new one for each attempt, and never overlaps calls.

    Values are raw and go by the names of `PlcTable.points`: scales, sentinels, NaN, bounds and reading back are
    the bridge's job. A method raises OSError (such as ConnectionError or TimeoutError) if the PLC is away, and
    must not reconnect or repeat a write by itself. InputError is for what only the user can mend, such as a wrong
    password or an unknown node: it ends the command at the first connection, and is retried at later ones.
    """

    notes: dict[str, str]
    """What the last read found wrong with a point, such as "its status is BadSensorFailure"."""

    def __init__(self, plc: PlcTable) -> None: ...

    async def connect(self) -> None: ...

    async def read(self) -> dict[str, float | None]:
        """Every point, as nearly at once as can be. Bad quality is None, and a boolean is 0 or 1."""

    def stored(self, name: str, raw: float) -> float:
        """What this gain's point would hold if raw were written; RefusalError if its type cannot hold that."""

    async def write(self, raw: Mapping[str, float]) -> None:
        """Write gains, as `stored` gave them, in as few requests as can be; RefusalError if the PLC refuses any."""

    async def close(self) -> None:
        """Never raises, even if `connect` failed or was cancelled."""
