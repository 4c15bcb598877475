"""What a supervisor is fed: checked, in order, and the same live as in a replay."""

from typing import Any, Literal, NamedTuple, TypeAlias

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator

from streamopt.tuning.model import Model
from streamopt.tuning.preference import Preference

LONGEST = {"id": 64, "name": 60, "note": 200}  # characters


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


def label(given: Any, key: str) -> str | int | None:
    """A command's id, name or note, cut to one short line. It is never refused, since a hold must not fail for it."""
    if key == "id" and type(given) is int and abs(given) < 2**63:
        return given
    if not isinstance(given, str):
        return None
    return "".join(c if c.isprintable() else " " for c in given[: LONGEST[key]]).strip() or None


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

    @field_validator("id", "name", "note", mode="before")
    @classmethod
    def _label(cls, given: Any, field: ValidationInfo) -> Any:
        return label(given, field.field_name or "id")

    @property
    def labels(self) -> dict[str, Any]:
        """The fields that its answer carries."""
        given = {"command": self.id, "name": self.name, "note": self.note}
        return {key: value for key, value in given.items() if value is not None}


class Rejected(NamedTuple):
    """A message that could not be used, and why. `command` marks one that an operator is waiting to hear about.

    `id` is that of the command, if it has one.
    """

    reason: str
    command: bool = False
    id: str | int | None = None


class Silence(NamedTuple):
    """No telemetry has arrived for this many seconds of wall time."""

    seconds: float


Input: TypeAlias = Sample | Model | Preference | Command | Rejected | Silence


class Interruption(NamedTuple):
    """A command that is handled ahead of its turn, while the supervisor waits for its `job`-th fit or search.

    `passed` has the latest model, and the latest sample or silence, of the inputs that it has gone ahead of.
    """

    job: int
    command: Command
    passed: tuple[Input, ...] = ()
