"""Dynamic benchmark problems, by name."""

from streamopt.bench.problems import classic, custom, df, knapsack, streams, zf
from streamopt.bench.problems.benchmark import Benchmark
from streamopt.errors import InputError, unknown

__all__ = ["Benchmark", "load", "names"]

_DEFINED = classic.PROBLEMS | zf.PROBLEMS | df.PROBLEMS | streams.PROBLEMS
_LIU = ("dMOP1", "dMOP2", "dMOP3", "FDA1", "FDA2", "FDA3", "FDA4", "FDA5", "JY2", "JY5", "ZF9")
_ZHANG = ("FDA1", "FDA2/direct", "JY3", "dMOP2/original", "JY2", "DF5")
_ALIASES = {f"Fun{i}": name for i, name in enumerate(_ZHANG, 1)} | {f"F{i}": name for i, name in enumerate(_LIU, 1)}
_ZHANG_VARIABLES = 10


def names() -> list[str]:
    """Every built-in problem, variant and alias."""
    return [*_DEFINED, *_ALIASES, *knapsack.SIZES, "servo"]


def load(spec: str, *, variables: int | None = None, seed: int = 0) -> Benchmark:
    """The benchmark with one of `names()`, in any case, or a user's own given as "module:object".

    `variables` replaces the usual number of variables; the servo, the knapsacks and ready-made problems keep theirs.
    `seed` fixes what a problem draws at random, such as dMOP3's position variable and a knapsack's items.
    """
    if ":" in spec:
        return custom.load(spec, variables)
    name = {name.lower(): name for name in names()}.get(spec.strip().lower())
    if name is None:
        raise unknown("problem", spec, [*names(), "module:object"])
    if name == "servo":
        from streamopt.bench.problems.servo import BENCHMARK  # slow to import, and nothing else here needs it

        return BENCHMARK
    if name in knapsack.SIZES:
        return knapsack.benchmark(name, *knapsack.SIZES[name], seed)
    definition = _DEFINED[_ALIASES.get(name, name)]
    if variables is None:
        variables = _ZHANG_VARIABLES if name.startswith("Fun") else definition.variables
    if not isinstance(variables, int) or variables < definition.fewest:
        raise InputError(f"{name} needs a whole number of variables, {definition.fewest} or more, not {variables!r}.")
    return definition.benchmark(name, variables, seed)
