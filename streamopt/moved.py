"""Keeps the old names of moved modules importable. Importing this module sets it up."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each released module, and the modules that now hold its contents. All names are within `streamopt`.
MOVED = {
    "search.dvepso": ["search.optimizers.dvepso"],
    "search.gde3": ["search.optimizers.gde3"],
    "search.lsmof": ["search.optimizers.lsmof"],
    "search.moead": ["search.optimizers.moead"],
    "search.nsga": ["search.optimizers.nsga2", "search.optimizers.nsga3"],
    "search.osd": ["search.optimizers.osd"],
    "search.rmmeda": ["search.optimizers.rmmeda"],
    "search.sdnsga3": ["search.responses.sdnsga3"],
    "search.sgea": ["search.optimizers.sgea", "search.responses.sgea"],
}


class _Importer:
    """Makes a module under an old name from the public names of the new ones. Classes pickle under their new names."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        return ModuleSpec(name, self) if package == "streamopt" and inner in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for new in MOVED[module.__name__.removeprefix("streamopt.")]:
            contents = vars(import_module(f"streamopt.{new}"))
            vars(module).update({name: value for name, value in contents.items() if not name.startswith("_")})


sys.meta_path.append(_Importer())
