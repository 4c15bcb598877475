"""The service's messages, as far as the dashboard reads them."""

import math
from typing import Any, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from streamopt.tuning.controller import Gains
from streamopt.tuning.forms import Convention

Sample = tuple[float, float | None, float | None, float | None]  # t, sp, pv, op


class _Message(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Tuning(_Message):
    kp: float
    ki: float
    kd: float
    tf: float = 0.0

    @property
    def gains(self) -> Gains:
        return Gains(self.kp, self.ki, self.kd, self.tf)

    def __str__(self) -> str:
        return f"kp {self.kp:.3g}, ki {self.ki:.3g}, kd {self.kd:.3g}"


class Point(Tuning):
    objectives: list[float]


class Proposal(Tuning):
    model: int
    reason: str = ""
    short_because: str | None = None


class Plant(_Message):
    id: int = 0
    num: tuple[float, ...] = ()
    den: tuple[float, ...] = ()
    delay: float = 0.0
    fit: float | None = None


class Front(_Message):
    model: Plant
    objectives: list[str] = Field(min_length=2)
    points: list[Point]
    recommended: int | None = None
    converged: bool = False

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if any(len(point.objectives) != len(self.objectives) for point in self.points):
            raise ValueError("each point needs a value for each objective")
        if self.recommended is not None and not 0 <= self.recommended < len(self.points):
            raise ValueError("the recommendation is not one of the points")
        return self

    @property
    def recommendation(self) -> Point | None:
        return None if self.recommended is None else self.points[self.recommended]

    def resembles(self, other: "Front") -> bool:
        """Whether both recommend much the same gains."""
        a, b = self.recommendation, other.recommendation
        if a is None or b is None:
            return False
        return all(math.isclose(x, y, rel_tol=0.15) for x, y in zip(a.gains[:3], b.gains[:3], strict=True))


class _Solution(_Message):
    f: tuple[float, ...]


class ProblemFront(_Message):
    """From `streamopt track`. `changes` is how many the sentries had detected by then."""

    points: tuple[_Solution, ...]
    changes: int = 0


class Wish(_Message):
    limits: dict[str, float] = {}
    centre: dict[str, float] = {}
    radius: float = 0.0
    scale: dict[str, float] = {}
    met: bool = True

    def reach(self, name: str) -> float:
        """The sphere's radius along one of its objectives."""
        return self.radius * self.scale.get(name, self.centre[name] or 1.0)


class Units(_Message):
    pv: str = ""
    op: str = ""


class Finding(_Message):
    kind: str
    text: str


class Status(_Message):
    state: str
    reason: str = ""
    mode: str | None = None
    held: bool = False
    trouble: str | None = None
    findings: tuple[Finding, ...] = ()
    model: int | None = None
    gains: Tuning | None = None
    proposal: Proposal | None = None
    preference: Wish | None = None
    shares: dict[str, float] | None = None
    changes: int | None = None
    scores: dict[str, float] | None = None
    fault: str | None = None
    improvement: float | None = None
    controller: dict[str, Any] | None = None
    goal: dict[str, Any] | None = None
    variants: list[Plant] = []
    scale: tuple[float, float, float] = (1.0, 1.0, 1.0)
    units: Units = Units()
    may_probe: bool = False
    age: float | None = None
    t: float | None = None
    wall: float | None = None
    form: Convention | None = None
    algorithm: str | None = None
    rollback: Tuning | None = None
    figures: dict[str, float | None] | None = {}
    evaluations: int | None = None  # only a tracked problem has them
    backlog: int = 0


class Event(_Message):
    """`command` is the id of the command that it answers."""

    kind: str
    text: str = ""
    t: float | None = None
    wall: float | None = Field(None, ge=0, le=1e11)
    command: str | int | None = None
    model: Plant | int | None = None
    shift: float | None = None
    threshold: float | None = None
    shares: dict[str, float] | None = None


class ModelRecord(NamedTuple):
    """An accepted model. `gain` is the ramp rate if it integrates; `text` is the model in words."""

    t: float | None
    wall: float | None
    plant: Plant
    gain: float
    lags: tuple[float, ...]
    delay: float
    text: str


class Look(NamedTuple):
    """What the sentries measured, as shares of the population's range. `shift` is infinite if one lost its value."""

    t: float | None
    wall: float | None
    shift: float
    threshold: float
    changed: bool


class Response(NamedTuple):
    t: float | None
    wall: float | None
    shares: dict[str, float]


class Audit(_Message):
    wall: float = Field(ge=0, le=1e11)
    kind: str
    t: float | None = None
    gains: Tuning | None = None
    reason: str = ""
    name: str = ""
    note: str = ""


class Past(_Message):
    """A `trend` or a `history`."""

    samples: tuple[Sample, ...]
    search: tuple[Event, ...] = ()
    form: Convention | None = None
    units: Units = Units()
    events: tuple[Event, ...] = ()
    audit: tuple[Audit, ...] = ()
