"""Algorithms by name: an optimizer and a response."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias, TypeVar

from streamopt.errors import InputError, unknown
from streamopt.search.operators.boundaries import RULES
from streamopt.search.optimizers.adaptive import Adaptive
from streamopt.search.optimizers.archived_moead import ArchivedMOEADDE
from streamopt.search.optimizers.archived_nsga2 import ArchivedNSGA2
from streamopt.search.optimizers.dcoea import DCOEA
from streamopt.search.optimizers.dmeands import DMEANDS
from streamopt.search.optimizers.dvepso import DVEPSO
from streamopt.search.optimizers.gde3 import GDE3
from streamopt.search.optimizers.hde import HDE
from streamopt.search.optimizers.lsmof import LSMOF
from streamopt.search.optimizers.moead import MOEAD, MOEADDE
from streamopt.search.optimizers.msmoea import MSMOEA
from streamopt.search.optimizers.nsga2 import NSGA2
from streamopt.search.optimizers.nsga3 import NSGA3
from streamopt.search.optimizers.osd import OSD
from streamopt.search.optimizers.rmmeda import RMMEDA
from streamopt.search.optimizers.sgea import SGEA
from streamopt.search.responses import FD, FPS, LPS, MDI, PPS, RDI, SADI, Kalman, Keep, Restart
from streamopt.search.responses.dcoea import TemporalMemory
from streamopt.search.responses.dmeands import DDIS, Leading, Memory, ReplaceWorst
from streamopt.search.responses.ensemble import Ensemble
from streamopt.search.responses.immune import ClonalSelection
from streamopt.search.responses.sdnsga3 import SecondDifference
from streamopt.search.responses.sgea import SGEAResponse
from streamopt.search.responses.srs import SRS, WarmedUp
from streamopt.search.run import Optimizer, Response

Algorithm: TypeAlias = str | tuple[str | Optimizer, str | Response]
Part = TypeVar("Part")

DEFAULT = "srs-plus"
OPTIMIZERS: dict[str, Callable[[], Optimizer]] = {
    "adaptive": Adaptive,
    "osd": OSD,
    "nsga2": NSGA2,
    "nsga3": NSGA3,
    "moead": MOEAD,
    "moeadde": MOEADDE,
    "rmmeda": RMMEDA,
    "sgea": SGEA,
    "gde3": GDE3,
    "hde": HDE,
    "dvepso": DVEPSO,
}
RESPONSES: dict[str, Callable[[], Response]] = {
    "ensemble": Ensemble,
    "srs": SRS,
    "rdi": RDI,
    "mdi": MDI,
    "lps": LPS,
    "fps": FPS,
    "pps": PPS,
    "sadi": SADI,
    "fd": FD,
    "kalman": Kalman,
    "none": Keep,
    "restart": Restart,
    "audition": Ensemble,  # an alias
}
APPROXIMATIONS = (SADI, Kalman, ClonalSelection, Memory, DDIS)  # built without their papers

_PAIRS = {f"{a}-{b}": (OPTIMIZERS[a], RESPONSES[b]) for a in OPTIMIZERS for b in RESPONSES}
# A published name wins over the pair that it spells.
_NAMED: dict[str, tuple[Callable[[], Optimizer], Callable[[], Response]]] = {
    **_PAIRS,
    **{name: (optimizer, Keep) for name, optimizer in OPTIMIZERS.items()},
    "srs-plus": (Adaptive, Ensemble),
    "osd-srs-parallel": (partial(OSD, parallel=True), SRS),
    "osd-fps": (OSD, lambda: WarmedUp(FPS())),
    "osd-pps": (OSD, lambda: WarmedUp(PPS())),
    "dnsga2-a": (NSGA2, RDI),
    "dnsga2-b": (NSGA2, MDI),
    "moead-fd": (MOEADDE, FD),
    "sgea": (SGEA, SGEAResponse),
    "immune-gde3": (GDE3, ClonalSelection),
    "hde": (HDE, RDI),
    **{f"dvepso-{rule}": (partial(DVEPSO, boundary=rule), Keep) for rule in RULES},
    "dvepso-ring": (partial(DVEPSO, guide="ring", mutants=0), Keep),
    "dcoea": (DCOEA, TemporalMemory),
    "sdnsga3": (NSGA3, SecondDifference),
    "sdnsga3-s": (NSGA3, lambda: SecondDifference(radius=0)),
    "sdnsga3-r": (NSGA3, lambda: SecondDifference(difference=False)),
    "sdnsga3-vector": (NSGA3, lambda: SecondDifference(vector=True)),
    "lsmof": (LSMOF, Keep),
    "dmeands": (DMEANDS, Leading),
    "dmeands-md": (lambda: DMEANDS(strangers=0.1), Leading),
    "dnsga2-star": (ArchivedNSGA2, lambda: Leading(ReplaceWorst())),
    "dnsga2-plus": (lambda: ArchivedNSGA2(strangers=0.1), lambda: Leading(ReplaceWorst())),
    "ms-moea": (MSMOEA, Memory),
    "ddis-moeadde": (ArchivedMOEADDE, DDIS),
}


def names() -> list[str]:
    return list(_NAMED)


def presets() -> list[str]:
    """The names that are neither an optimizer's nor a pair's."""
    return [name for name in _NAMED if name not in _PAIRS and name not in OPTIMIZERS]


def label(name: str) -> str:
    """The name as shown to people, which says so if the algorithm only approximates the published one."""
    parts = _NAMED.get(name.partition("@")[0])  # an experiment may add a preference's handler
    return f"{name} (approximation)" if parts and parts[1] in APPROXIMATIONS else name


def build(algorithm: Algorithm | None) -> tuple[Optimizer, Response]:
    """The two parts of an algorithm, new ones where they are given by name."""
    algorithm = DEFAULT if algorithm is None else algorithm
    if isinstance(algorithm, str):
        if algorithm not in _NAMED:
            words = set(algorithm.lower().split("-"))
            related = [name for name in _NAMED if words & set(name.split("-"))]  # all the pairs would fill a screen
            raise unknown("algorithm", algorithm, related or [*presets(), *OPTIMIZERS, "OPTIMIZER-RESPONSE"])
        optimizer, response = _NAMED[algorithm]
        return optimizer(), response()
    if not isinstance(algorithm, tuple) or len(algorithm) != 2:
        raise InputError(f"algorithm must be a name or a pair (optimizer, response), not {algorithm!r}.")
    return _part("optimizer", algorithm[0], OPTIMIZERS), _part("response", algorithm[1], RESPONSES)


def _part(kind: str, given: str | Part, known: dict[str, Callable[[], Part]]) -> Part:
    if not isinstance(given, str):
        methods = ("start", "step") if kind == "optimizer" else ("respond",)
        if isinstance(given, type) or not all(hasattr(given, method) for method in methods):
            raise InputError(f"The {kind} must be a name, or an instance with {' and '.join(methods)}, not {given!r}.")
        return given
    if given not in known:
        raise unknown(kind, given, known)
    return known[given]()
