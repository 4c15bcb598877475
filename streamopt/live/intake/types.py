"""What a supervisor is fed: checked, in order, and the same live as in a replay."""

from typing import Literal, NamedTuple, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

from streamopt.tuning.model import Model
from streamopt.tuning.preference import Preference


class Sample(NamedTuple):
    """One reading, on the loop's clock, which only ever advances. A missing value is NaN.

    `gains` are the parallel kp, ki and kd in use, if the device says. `gap` marks the first reading after a break
    in the record, such as an outage, a restart or a jump of the device's clock.
    """

    t: float
    sp: float
    pv: float
    op: float
    gains: tuple[float, float, float] | None = None
    manual: bool = False
    gap: bool = False


class Command(BaseModel):
    """An operator's command. `approve` and `apply` name gains, and the id of the model that they were judged on.

    The event that answers it quotes its `id`. `name` and `note` go into the audit trail.
    """

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    action: Literal["approve", "apply", "rollback", "hold", "resume", "probe"]
    model: int | None = None
    kp: float | None = None
    ki: float = 0.0
    kd: float = 0.0
    id: str | int | None = None
    name: str | None = None
    note: str | None = None


class Rejected(NamedTuple):
    """A message that could not be used, and why. `command` marks one that an operator is waiting to hear about."""

    reason: str
    command: bool = False


class Silence(NamedTuple):
    """No telemetry has arrived for this many seconds of wall time."""

    seconds: float


Input: TypeAlias = Sample | Model | Preference | Command | Rejected | Silence
