"""The tables of a loop file, as written."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from streamopt.errors import InputError, unknown
from streamopt.tuning.forms import form_named
from streamopt.tuning.preference import Preference

Mode = Literal["advise", "approve", "auto"]
Pair = tuple[float, float]


def _topic(topic: str) -> str:
    if not 0 < len(topic) <= 1024 or not topic.isprintable() or set(topic) & set("+#") or topic[0] == "$":
        raise InputError(f"{topic!r:.80} must be one topic in full, without the wildcards + and # or a leading $.")
    return topic


Topic = Annotated[str, AfterValidator(_topic)]


class Table(BaseModel):
    """A table of a loop file, in which a misspelt key is an error, as is text or a boolean in place of a number."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _as_written(cls, given: Any) -> Any:
        return cls._read(given)

    @classmethod
    def _read(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        for key in given:
            if key not in cls.model_fields:
                raise unknown("key", key, cls.model_fields)
        return {key: tuple(value) if isinstance(value, list) else value for key, value in given.items()}


class ControllerTable(Table):
    """`numbers` gathers the keys that belong to the form, such as kp, ki and kd."""

    form: str = "parallel"
    numbers: dict[str, Any]
    full_scale: float | None = None
    span: float | None = None
    pv_factor: float = 1.0
    cooling: bool = False
    tf: float | None = None
    sample_time: float
    output: Pair | None = None
    structure: Literal["p", "pi", "pid"] = "pid"
    derivative_on: Literal["measurement", "error"] = "measurement"
    anti_windup: Literal["clamp", "freeze"] = "freeze"
    filter_ratio: float = 10.0
    weight: float = 1.0
    rate_limit: float | None = None
    output_averaging: int = Field(default=1, ge=1, le=1000)
    derivative_averaging: int = Field(default=1, ge=1, le=1000)
    deadband: float = Field(default=0.0, ge=0)

    @classmethod
    def _read(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        own = [term.key for term in form_named(str(given.get("form", "parallel"))).terms]
        known = own + [key for key in cls.model_fields if key != "numbers"]
        for key in given:
            if key not in known:
                raise unknown("key", key, known)
        numbers = {key: given[key] for key in own if key in given}
        return super()._read({key: given[key] for key in given if key not in own} | {"numbers": numbers})


class SearchTable(Table):
    kp: Pair | None = None
    ki: Pair | None = None
    kd: Pair | None = None
    step: float | None = None
    horizon: float | None = None
    population: int = Field(default=100, ge=10, le=2000)
    seed: int = Field(default=0, ge=0)


class GuardTable(Table):
    margin: float = Field(default=0.1, ge=0, lt=1)
    max_step: float = Field(default=3.0, gt=1)
    dwell: float | None = Field(default=None, ge=0)
    stale_after: float | None = Field(default=None, gt=0)
    echo: bool = True
    max_bump: float = Field(default=0.1, gt=0, le=1)
    schedule: bool = False


class ProbeTable(Table):
    amplitude: float = Field(gt=0)
    hold: float = Field(gt=0)
    every: float | None = Field(default=None, gt=0)


class Source(Table):
    """Where a value comes from. A topic alone stands for the whole table, and a dotted path for a list of keys."""

    topic: Topic
    path: tuple[str, ...] = ()

    @classmethod
    def _read(cls, given: Any) -> Any:
        if isinstance(given, str):
            return {"topic": given}
        if isinstance(given, dict) and isinstance(given.get("path"), str):
            given = given | {"path": given["path"].removeprefix("$.").split(".")}
        return super()._read(given)


class Signal(Source):
    scale: float = 1.0
    offset: float = 0.0

    @model_validator(mode="after")
    def _keeps_the_reading(self) -> Self:
        if not self.scale:
            raise InputError("scale cannot be 0.")
        return self


class Flag(Source):
    equals: str | None = None


def _within(topic: str, name: str, source: Any) -> Any:
    """A signal in full, where `topic` is that of every signal that names none."""
    if isinstance(source, str) and "/" in source:
        raise InputError(
            f"{name} is read as a path within the shared topic. For a topic of its own, write {name} = "
            '{ topic = ".." }; for a key with a slash in it, { path = ".." }.'
        )
    if isinstance(source, str | list):
        source = {"path": source}
    return {"topic": topic} | source if isinstance(source, dict) else source


class SignalsTable(Table):
    """With a shared `topic`, a signal written as text is a path within it."""

    topic: Topic | None = None
    pv: Signal
    op: Signal
    sp: Signal | None = None
    t: Signal | None = None
    manual: Flag | None = None
    auto: Flag | None = None
    sensor_lost: Flag | None = None
    gains: dict[str, Signal] = {}
    gap_after: float | None = Field(default=None, gt=0)

    @classmethod
    def _read(cls, given: Any) -> Any:
        if isinstance(given, dict) and "topic" in given:
            topic, settings = given["topic"], ("topic", "gains", "gap_after")
            if not isinstance(topic, str):
                raise InputError('topic must be text, such as "oven/state".')
            _topic(topic)
            given = {key: value if key in settings else _within(topic, key, value) for key, value in given.items()}
            if isinstance(gains := given.get("gains"), dict):
                given["gains"] = {key: _within(topic, key, value) for key, value in gains.items()}
        return super()._read(given)

    @property
    def sources(self) -> dict[str, Signal | Flag]:
        """Everything that is mapped, by its name, or by its key in the form."""
        return {name: value for name, value in self if isinstance(value, Signal | Flag)} | self.gains

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        places: dict[tuple[str, ...], str] = {}
        for name, source in self.sources.items():
            if (other := places.setdefault((source.topic, *source.path), name)) != name:
                raise InputError(f"{other} and {name} are read from the same place. Give each a topic or a path.")
        return self


class SendTable(Table):
    topic: Topic | None = None
    topics: dict[str, Topic] = {}
    decimals: int | None = Field(default=None, ge=0, le=15)

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if bool(self.topic) == bool(self.topics):
            raise InputError("give either `topic`, for one JSON message, or `topics`, for a bare number each.")
        if len(set(self.topics.values())) < len(self.topics):
            raise InputError("each number needs a topic of its own.")
        return self


class LoopFile(Table):
    version: Literal[1] = 1
    name: str
    mode: Mode = "advise"
    pv_unit: str = Field(default="", max_length=20)
    op_unit: str = Field(default="", max_length=20)
    objectives: tuple[str, ...] = ("error", "ms")
    focus: Literal["balanced", "setpoint", "load"] = "balanced"
    algorithm: str | None = None
    controller: ControllerTable
    limits: dict[str, Any] = {}
    search: SearchTable = SearchTable()
    guard: GuardTable = GuardTable()
    preference: Preference = Preference()
    probe: ProbeTable | None = None
    signals: SignalsTable | None = None
    send: SendTable | None = None
    plc: dict[str, Any] | None = None
    home_assistant: bool | Topic = False


def explain(error: ValidationError) -> str:
    """The first few faults that pydantic found, each after the place where it lies."""
    faults = [(".".join(map(str, e["loc"])), e["msg"].removeprefix("Value error, ")) for e in error.errors()[:3]]
    return "; ".join(f"{place}: {fault}" if place else fault for place, fault in faults).replace("valid tuple", "list")
