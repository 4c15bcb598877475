"""What is known of a plant."""

from dataclasses import dataclass
from typing import Literal

from streamopt.tuning.model import Model


@dataclass(frozen=True)
class Estimate:
    """A model, and the other `variants` that the data cannot rule out.

    `fit` is in percent, on data that the fit did not use; None for a model from elsewhere. `scatter` is the relative
    size of the differences that fits of an unchanged plant show.
    """

    model: Model
    variants: tuple[Model, ...] = ()
    fit: float | None = None
    scatter: float = 0.0


@dataclass(frozen=True)
class Finding:
    """What a stretch of telemetry said, with a sentence for the operator.

    "new" carries an `estimate` that replaces the present one. "confirmed" bears the present one out, and "doubt"
    contradicts it without yet giving another. "nothing" says nothing either way.
    """

    verdict: Literal["new", "confirmed", "doubt", "nothing"]
    text: str
    estimate: Estimate | None = None
