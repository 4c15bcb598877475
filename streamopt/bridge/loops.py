"""The loops of one bridge."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from streamopt.errors import InputError
from streamopt.live.loopfile import Loop
from streamopt.live.loopfile.fleet import check_together, load_loops


def plc_loops(paths: Iterable[Path]) -> list[Loop]:
    """The loops with a [plc] table in these files and folders, with its paths taken from the file's folder."""
    found: list[tuple[str, Loop]] = []
    for path in dict.fromkeys(paths):
        loops = load_loops([path])
        folder = path if path.is_dir() else path.parent
        if not any(loop.plc for loop in loops):
            raise InputError(f"There is no [plc] table in {path}. Add one, with the url, pv and op.")
        found += [(str(path), replace(loop, plc=loop.plc.beside(folder))) for loop in loops if loop.plc]
    check_together(found)
    writers: dict[object, str] = {}
    for _, loop in found:
        if (plc := loop.plc) and plc.write:
            for place in (place for point in plc.gains.values() for place in point.places):
                if (other := writers.setdefault((plc.server, plc.unit, plc.namespace, place), loop.name)) != loop.name:
                    raise InputError(f"{other} and {loop.name} would write to one place. Correct [plc.gains].")
    return [loop for _, loop in found]
