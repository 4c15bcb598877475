"""The region of a front that an operator wants."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from streamopt.errors import InputError, unknown
from streamopt.search.preference import Sphere
from streamopt.tuning.goal import OBJECTIVES, spelt

Size = Annotated[float, Field(ge=0, le=1e30)]
Length = Annotated[float, Field(ge=1e-30, le=1e30)]


class Preference(BaseModel):
    """Upper `limits` on any objectives, a sphere around a `centre`, or both. It is false if it asks for nothing.

    Objectives have unlike units, so each distance from the centre is divided by its `scale`, by default the centre's
    own value: a radius of 0.1 then means about 10 %. Unlike a goal's limits, a preference yields when it cannot be met.
    """

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    limits: dict[str, Size] = {}
    centre: dict[str, Size] = {}
    radius: Length | None = None
    scale: dict[str, Length] = {}

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise unknown("key", key, cls.model_fields)
        return given

    @model_validator(mode="after")
    def _whole(self) -> Self:
        for name in (*self.limits, *self.centre):
            if name not in OBJECTIVES:
                raise unknown("objective", name, OBJECTIVES)
        if bool(self.centre) != bool(self.radius) or not self.scale.keys() <= self.centre.keys():
            raise InputError("a sphere needs a centre and a radius, and a scale only for objectives in its centre")
        return self

    def __bool__(self) -> bool:
        return bool(self.limits or self.centre)

    def __str__(self) -> str:
        wishes = [f"{spelt(name)} at most {limit:g}" for name, limit in self.limits.items()]
        if self.centre:
            wishes.append(
                f"within {self.radius:g} of " + ", ".join(f"{spelt(k)} {v:g}" for k, v in self.centre.items())
            )
        return " and ".join(wishes) or "none"

    def as_message(self) -> dict[str, Any]:
        return self.model_dump(exclude_defaults=True)

    def excess(self, scores: Mapping[str, np.ndarray]) -> np.ndarray:
        """How far each tuning lies outside, in relative terms; 0 inside."""
        total = np.zeros(len(scores["ms"]))
        for name, limit in self.limits.items():
            total += np.maximum(scores[name] - limit, 0) / (limit or 1.0)
        if self.radius:
            scale = [self.scale.get(name, value or 1.0) for name, value in self.centre.items()]
            sphere = Sphere(list(self.centre.values()), self.radius, scale)
            total += sphere.excess(np.column_stack([scores[name] for name in self.centre]))
        return total
