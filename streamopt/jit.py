"""Where Numba keeps this package's compiled kernels, and when they are stale. Importing this module sets it up.

Numba's own rules fail where neither the install nor the home folder is writable. They also look only at a kernel's
own file, although the functions and constants that it takes from other files are compiled into it.
"""

import hashlib
import inspect
import os
import re
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Self

from numba.core import caching, config, environment, event
from numba.core.runtime import rtsys

from streamopt import notice
from streamopt.errors import InputError

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(rb"^(?:from|import) streamopt([\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_writable: set[Path] = set()


def _is_ours(function: Callable[..., Any]) -> bool:
    return Path(inspect.getfile(function)).is_relative_to(_PACKAGE)


@cache
def _read(file: Path) -> tuple[bytes, set[Path]]:
    """A module's source, and the files of the package's modules that it imports at its top level."""
    source, places = file.read_bytes(), []
    for module, names in _IMPORT.findall(source):
        place = _PACKAGE.joinpath(*module.decode().split("."))
        places += [place, *(place / name.decode() for name in re.findall(rb"\w+", names))]
    files = {found for place in places for found in (place.with_suffix(".py"), place / "__init__.py")}
    return source, set(filter(Path.is_file, files))


@cache
def _digest(file: Path) -> str:
    """Of a module and everything in the package that it imports, directly or not."""
    seen, new = set[Path](), {file}
    while new:
        seen |= new
        new = {imported for each in new for imported in _read(each)[1]} - seen
    return hashlib.sha256(b"".join(_read(each)[0] for each in sorted(seen))).hexdigest()[:16]


def _folders(function: Callable[..., Any], file: str) -> Iterator[Path]:
    """Numba's usual folders in its usual order, then a temporary one."""
    chosen: list[Any] = [caching.UserProvidedCacheLocator] if config.CACHE_DIR else []  # type: ignore[attr-defined]
    for usual in (*chosen, caching.InTreeCacheLocator, caching.UserWideCacheLocator):
        if not (folder := usual(function, file).get_cache_path()).startswith("~"):  # as for a user with no home at all
            yield Path(folder)
    with suppress(OSError):
        yield _private() / caching.InTreeCacheLocator.get_suitable_cache_subpath(file)


def _private() -> Path:
    """Cached kernels are code, so a folder that anyone else could have written to will not do."""
    user = os.getuid() if os.name == "posix" else None  # elsewhere the temporary folder is the user's own
    folder = Path(tempfile.gettempdir(), f"streamopt-kernels-{user}")
    folder.mkdir(0o700, exist_ok=True)
    found = folder.lstat()
    if user is not None and not (stat.S_ISDIR(found.st_mode) and found.st_uid == user and not found.st_mode & 0o077):
        raise PermissionError(folder)
    return folder


class _Locator(caching.InTreeCacheLocator):
    def __init__(self, function: Callable[..., Any], file: str, folder: Path) -> None:
        super().__init__(function, file)
        self._cache_path = str(folder)

    def get_disambiguator(self) -> str:
        # In the file's name and not in its stamp: Numba renews a stamp before it overwrites the stale code.
        return f"{super().get_disambiguator()}-{_digest(Path(self._py_file))}"

    @classmethod
    def from_function(cls, py_func: Callable[..., Any], py_file: str) -> Self | None:
        if not _is_ours(py_func) or not Path(py_file).is_file():
            return None
        for folder in _folders(py_func, py_file):
            with suppress(OSError):
                locator = cls(py_func, py_file, folder)
                if folder not in _writable:
                    locator.ensure_cache_path()
                    _writable.add(folder)
                return locator
        raise InputError("There is nowhere to keep compiled kernels. Set NUMBA_CACHE_DIR to a folder of your own.")


class _CompileListener(event.Listener):
    def on_start(self, event: event.Event) -> None:
        if _is_ours(event.data["dispatcher"].py_func):
            notice.compiling()

    def on_end(self, event: event.Event) -> None:
        pass


def _load(self: Any, signature: Any, context: Any, usual: Any = caching.Cache.load_overload) -> Any:
    """Numba sets its whole compiler up before it reads a cache, which is slow. Our kernels need only its runtime."""
    with suppress(AttributeError, TypeError):  # these are private parts of Numba, and its own way always works
        if isinstance(self._impl.locator, _Locator):
            return _load_quickly(self, signature, context)
    return usual(self, signature, context)


def _load_quickly(self: Any, signature: Any, context: Any) -> Any:
    rtsys.initialize(context)
    rebuild = environment._rebuild_env  # Numba holds its compiler's lock here, so nothing else sees the swap
    # Only object mode reads the globals of Numba's modules, and to import them would bring in SciPy's linear algebra.
    environment._rebuild_env = lambda modname, consts, env_name: rebuild(
        "numba" if modname.startswith("numba.") else modname, consts, env_name
    )
    try:
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
    finally:
        environment._rebuild_env = rebuild


caching.Cache.load_overload = _load  # type: ignore[method-assign]
# The public way to add a locator is an environment variable, which other programs that we start would inherit.
caching.CacheImpl._locator_classes.insert(0, _Locator)  # type: ignore[arg-type]
event.register("numba:compile", _CompileListener())
