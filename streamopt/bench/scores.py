"""The indicators and costs of a run, with a value for each environment."""

from collections.abc import Iterable, Sequence

import moocore
import numpy as np

from streamopt.bench import adherence, indicators
from streamopt.bench.indicators import INDICATORS, Indicator
from streamopt.errors import unknown
from streamopt.search.population import Array

POOLED_POINTS = 1000  # at most, in a pooled reference front

MEASURED = INDICATORS
# What can be measured with a reference point alone.
WITHOUT_TRUE_FRONT = ("hv", "accuracy", "stability", "reactivity", "spacing", "spacing_n", "solutions", "density")
COMPARED = {
    "coverage": Indicator("Set coverage of the control", False),
    "covered": Indicator("Set coverage by the control", True),
}
COSTS = {
    "generations": Indicator("Generations", False),
    "evaluations": Indicator("Evaluations", True),
    "seconds": Indicator("Seconds", True),
}
PREFERRED = adherence.INDICATORS
ALL = MEASURED | COMPARED | COSTS | PREFERRED


def chosen(names: Sequence[str]) -> list[str]:
    """The names checked, each once, with "all" spelt out as those that need no preference."""
    for name in names:
        if name.lower() not in (*ALL, "all"):
            raise unknown("indicator", name, [*ALL, "all"])
    lower = dict.fromkeys(name.lower() for name in names)
    return [name for name in ALL if name in lower or name not in PREFERRED] if "all" in lower else list(lower)


def label(name: str, objectives: int) -> str:
    return indicators.label(name, objectives) if name in MEASURED else ALL[name].label


def score(
    fronts: Sequence[Array],
    references: Sequence[Array | None],
    names: Iterable[str],
    corner: Sequence[float] | None = None,
) -> dict[str, Array]:
    """The named indicators of a run's fronts. `corner` fixes the hypervolume's reference point."""
    single = list(dict.fromkeys("hv" if MEASURED[name].series else name for name in names))
    rows = [indicators.measure(*pair, single, reference=corner) for pair in zip(fronts, references, strict=True)]
    series = {name: np.array([row[name] for row in rows]) for name in single}
    return series | (indicators.over_time(series["hv"]) if "hv" in series else {})


def compare(fronts: Sequence[Array], controls: Sequence[Array]) -> dict[str, Array]:
    """Set coverage both ways between a run's fronts and the control's."""
    return {
        "coverage": np.array(list(map(indicators.coverage, fronts, controls))),
        "covered": np.array(list(map(indicators.coverage, controls, fronts))),
    }


def pool(fronts: Sequence[Array]) -> Array:
    """The non-dominated points of all the fronts together, thinned evenly if there are many."""
    points = np.vstack(fronts)
    if len(points):
        points = np.unique(moocore.filter_dominated(points), axis=0)
    return thin(points, POOLED_POINTS)


def thin(points: Array, most: int) -> Array:
    return points[np.linspace(0, len(points) - 1, min(len(points), most)).round().astype(int)]
