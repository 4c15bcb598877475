"""The description of an experiment, from flags or from a TOML file."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, ValidationError

from streamopt.engine.loop import Unit
from streamopt.errors import InputError, unknown
from streamopt.text import parse_toml, read_text

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1)]
Names = Annotated[tuple[str, ...], Field(min_length=1)]
Settings = Annotated[tuple[tuple[Positive, Positive], ...], Field(min_length=1)]

_RULES = {
    "settings": "Give pairs of positive numbers (frequency, severity)",
    "name": "Give a file's stem of up to 100 letters, digits, dots and dashes",
}


class Preference(BaseModel):
    """A sphere in objective space, for one `setting` or for all. The handler "clone" starts from `decision`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    centre: tuple[float, ...]
    radius: Positive
    scale: tuple[Positive, ...] | None = None
    setting: tuple[Positive, Positive] | None = None
    decision: tuple[FiniteFloat, ...] | None = None


class Conditions(BaseModel):
    """How a problem is run. `settings` are (frequency, severity) pairs: environment k lasts `frequency` units of
    the `clock`, the first of them `first`, and has t = k / severity."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    settings: Settings = ((10, 10),)
    changes: Annotated[int, Field(ge=0)] = 30
    clock: Unit = "generations"
    first: Positive | None = None
    variables: Count | None = None
    population: Annotated[int, Field(ge=4)] | None = None
    preferences: tuple[Preference, ...] = ()

    def preference(self, frequency: float, severity: float) -> Preference | None:
        """The preference for this setting, or else the one for all."""
        spheres = {sphere.setting: sphere for sphere in self.preferences}
        return spheres.get((frequency, severity), spheres.get(None))


class Experiment(Conditions):
    """Every algorithm on every problem at every setting, `runs` times."""

    problems: Names
    algorithms: Names
    name: Annotated[str, Field(pattern=r"^\w[\w.-]*$", max_length=100)] = "results"
    runs: Count = 10
    seed: Annotated[int, Field(ge=0)] = 1
    indicators: Names = ("igd", "hv", "spacing")
    control: str | None = None
    test: Literal["rank-sum", "kruskal", "t-test"] = "rank-sum"
    alpha: Annotated[float, Field(gt=0, lt=1)] = 0.05
    overrides: dict[str, Conditions] = {}

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            fault = error.errors()[0]
            key = ".".join(part for part in fault["loc"] if isinstance(part, str))
            if fault["type"] == "extra_forbidden":
                nested = Preference if "preferences" in fault["loc"][:-1] else Conditions
                known = Experiment if len(fault["loc"]) == 1 else nested
                raise unknown("key", key, known.model_fields) from None
            if fault["type"] == "missing" and len(fault["loc"]) == 1:
                raise InputError(
                    f"Name the {key} with --{key} or in an experiment file; see `streamopt list`."
                ) from None
            rule = _RULES.get(key.rpartition(".")[2], fault["msg"])
            raise InputError(f"{key}: {rule}, not {fault['input']!r}.") from None
        if self.control is not None and self.control not in self.algorithms:
            raise unknown("control", self.control, self.algorithms)

    @classmethod
    def read(cls, path: str | Path, **overriding: Any) -> "Experiment":
        """The experiment in a TOML file, named after it. Keywords replace the file's keys, for every problem."""
        remedy = "" if Path(path).suffix else " A problem's name goes after --problems."
        try:
            text = read_text(path, f"the experiment file {path}", toml=True)
        except InputError as error:
            raise InputError(f"{error}{remedy}") from None
        try:
            keys = parse_toml(text)
        except InputError as error:
            raise InputError(f"Cannot read the experiment file {path}. {error}") from None
        stem = "".join(c if c.isalnum() or c in ".-" else "_" for c in Path(path).stem).lstrip(".-")
        written = cls(
            **{"name": stem, **{k: v for k, v in overriding.items() if k in ("problems", "algorithms")}, **keys}
        )
        for problem in written.overrides:
            if _folded(problem) not in map(_folded, written.problems):
                raise unknown("problem under [overrides]", problem, written.problems)
        keys = written.model_dump(exclude_unset=True) | overriding
        if "control" not in overriding and written.control not in keys["algorithms"]:
            keys["control"] = None
        if "overrides" not in overriding:
            keys["overrides"] = {
                problem: own.model_dump(exclude_unset=True, exclude=set(overriding))
                for problem, own in written.overrides.items()
            }
        return cls(**keys)

    @property
    def baseline(self) -> str:
        """The algorithm that the others are tested against: `control`, or else the last."""
        return self.control or self.algorithms[-1]

    def conditions(self, problem: str) -> Conditions:
        """The conditions for one problem, with its overrides."""
        own = {_folded(name): own for name, own in self.overrides.items()}.get(_folded(problem), Conditions())
        return Conditions(**self.model_dump(include=set(Conditions.model_fields)) | own.model_dump(exclude_unset=True))


def _folded(problem: str) -> str:
    """A built-in problem may be named in any case."""
    return problem if ":" in problem else problem.strip().lower()
