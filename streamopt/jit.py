"""Where Numba keeps this package's compiled kernels, and when they are stale. Importing this module sets it up.

Numba's own rules fail where neither the install nor the home folder is writable. They also look only at a kernel's
own file, although the functions and constants that it takes from other files are compiled into it.

The locator and the listener use Numba's documented settings. Only `_shorten_loading` does not, and it is optional.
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

from numba import config
from numba.core import caching, event

from streamopt import notice
from streamopt.errors import InputError

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(rb"^(?:from|import) streamopt([\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_USUAL = "UserProvidedCacheLocator,InTreeCacheLocator,UserWideCacheLocator,IPythonCacheLocator,ZipCacheLocator"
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
        self.file, self.folder = Path(file), folder

    def get_cache_path(self) -> str:
        return str(self.folder)

    def get_disambiguator(self) -> str:
        # In the file's name and not in its stamp: Numba renews a stamp before it overwrites the stale code.
        return f"{super().get_disambiguator()}-{_digest(self.file)}"

    def ensure_cache_path(self) -> None:
        """Numba calls this before it saves a kernel."""
        try:
            _try_writing(self.folder, 1_000_000)
        except OSError as error:
            raise InputError(
                f"Cannot keep compiled kernels in {self.folder}: {error.strerror}. "
                "Free some space there, or set NUMBA_CACHE_DIR to another folder."
            ) from None

    @classmethod
    def from_function(cls, py_func: Callable[..., Any], py_file: str) -> Self | None:
        if not _is_ours(py_func) or not Path(py_file).is_file():
            return None
        for folder in _folders(py_func, py_file):
            with suppress(OSError):
                if folder not in _writable:
                    _try_writing(folder, 0)  # on a full disk, the kernels that are there will still do
                    _writable.add(folder)
                return cls(py_func, py_file, folder)
        raise InputError("There is nowhere to keep compiled kernels. Set NUMBA_CACHE_DIR to a folder of your own.")


def _try_writing(folder: Path, size: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder) as file:
        file.write(bytes(size))


def _put_locator_first() -> None:
    """In the setting and not in its environment variable, which other programs that we start would inherit."""
    ours, chosen = f"{__name__}.{_Locator.__name__}", getattr(config, "CACHE_LOCATOR_CLASSES", "")
    if not chosen.startswith(ours):
        config.CACHE_LOCATOR_CLASSES = f"{ours},{chosen or _USUAL}"  # type: ignore[attr-defined]


class _CompileListener(event.Listener):
    def on_start(self, event: event.Event) -> None:
        if _is_ours(event.data["dispatcher"].py_func):
            notice.compiling()

    def on_end(self, event: event.Event) -> None:
        _put_locator_first()  # the compiler resets the settings if it finds the environment changed


def _shorten_loading() -> None:
    """Numba sets its whole compiler up before it reads a cache. Our kernels need only its runtime.

    That saves each process 0.35 s and 30 MB, through private parts of Numba. If one is missing or fails, Numba loads
    the kernel in its own way.
    """
    from numba.core import environment
    from numba.core.runtime import rtsys

    usual, rebuild = caching.Cache.load_overload, environment._rebuild_env

    def without_import(module: str, *rest: Any) -> Any:
        # Only object mode reads the globals of Numba's modules, and they would bring in SciPy's linear algebra.
        return rebuild("numba" if module.startswith("numba.") else module, *rest)

    def load(self: Any, *arguments: Any, **options: Any) -> Any:
        with suppress(Exception):
            if isinstance(self._impl.locator, _Locator):
                signature, context = arguments
                rtsys.initialize(context)
                # Numba holds its compiler's lock here, so nothing else sees the swap.
                environment._rebuild_env = without_import
                try:
                    return self._load_overload(signature, context, **options)
                finally:
                    environment._rebuild_env = rebuild
        return usual(self, *arguments, **options)

    caching.Cache.load_overload = load  # type: ignore[method-assign]


_put_locator_first()
event.register("numba:compile", _CompileListener())
with suppress(ImportError, AttributeError):
    _shorten_loading()
