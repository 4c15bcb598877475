"""The loops of one service: found in files and folders, and checked against each other."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from streamopt.errors import InputError
from streamopt.live.loopfile.loop import Loop, load_loop


def load_loops(paths: Iterable[Path | str]) -> list[Loop]:
    """The loops in these files, and in the `*.toml` files that lie directly in these folders."""
    files = {file.resolve(): file for path in paths for file in _files(Path(path))}
    found = [(str(file), load_loop(file)) for file in files.values()]
    check_together(found)
    return [loop for _, loop in found]


def check_together(loops: Iterable[tuple[str, Loop]]) -> None:
    """Refuse loops that share a name or a device. Each comes with what to call it in an error."""
    names: dict[str, str] = {}
    writers: dict[str, str] = {}
    for origin, loop in loops:
        if loop.name in names:
            raise InputError(f"{names[loop.name]} and {origin} are both named {loop.name!r}. Give each its own name.")
        names[loop.name] = origin
        for topic in _gain_topics(loop):
            if topic in writers:
                raise InputError(
                    f"{writers[topic]} and {origin} would both send gains on {topic!r}. "
                    'Correct the topic in [send], or give one of them mode = "advise".'
                )
            writers[topic] = origin


def _files(path: Path) -> list[Path]:
    try:
        if not path.is_dir():
            return [path]
        # Editors leave .#oven.toml, ~oven.toml and #oven.toml beside a file that is open.
        files = sorted(file for file in path.iterdir() if file.suffix.lower() == ".toml" and file.name[0] not in ".#~")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not files:
        raise InputError(f"There are no loop files (*.toml) in {path}. Add one, or name its subfolders.")
    return files


def _gain_topics(loop: Loop) -> Iterator[str]:
    if loop.mode != "advise":
        yield f"streamopt/{loop.name}/gains"
        if loop.send:
            yield from [loop.send.topic] if loop.send.topic else loop.send.topics.values()
