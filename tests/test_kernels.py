"""Numba's cache, on a copy of the package in a new process."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import streamopt
from streamopt.notice import COMPILING

PACKAGE = Path(streamopt.__file__).parent
KERNEL = """
from numba import njit
from streamopt.tuning.{} import {}

@njit(cache=True)
def {}():
    return {}
"""
CALL = "from streamopt.tuning.outer import outer; print(outer())"
LOGGED = f"import logging; logging.basicConfig(level='INFO', format='%(message)s'); {CALL}"


@pytest.fixture
def site(tmp_path):
    """The package, with a kernel that takes a kernel from a second file, which takes a constant from a third."""
    tuning = shutil.copytree(PACKAGE, tmp_path / "streamopt", ignore=shutil.ignore_patterns("__pycache__")) / "tuning"
    (tuning / "outer.py").write_text(KERNEL.format("inner", "inner", "outer", "inner()"))
    (tuning / "inner.py").write_text(KERNEL.format("constant", "ANSWER", "inner", "ANSWER"))
    (tuning / "constant.py").write_text("ANSWER = 1")
    (tmp_path / "tmp").mkdir()
    return tmp_path


@pytest.fixture
def sealed(site):
    """A file in place of each folder stops root as well, whom modes do not."""
    for place in (site / "streamopt/tuning/__pycache__", site / "home"):
        place.touch()
    return site


def python(site, script, **variables):
    kept = {name: value for name, value in os.environ.items() if name not in ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR")}
    env = kept | {"HOME": str(site / "home"), "TMPDIR": str(site / "tmp"), "PYTHONDONTWRITEBYTECODE": "1"} | variables
    done = subprocess.run([sys.executable, "-c", script], cwd=site, env=env, capture_output=True, text=True)
    return done.stdout.strip(), done.stderr.strip()


def test_a_change_in_another_file_is_never_met_with_a_stale_kernel(site):
    shared = {"NUMBA_CACHE_DIR": str(site / "shared"), "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    assert python(site, CALL, **shared) == ("1", "")  # and a library is silent while logging is off
    assert list((site / "shared").rglob("outer.*.nbc"))
    (site / "streamopt/tuning/constant.py").write_text("ANSWER = 2")
    assert python(site, CALL, **shared) == ("2", "")


def test_a_change_is_seen_through_a_subpackage_that_exports_it(site):
    (folder := site / "streamopt/tuning/constant").mkdir()
    (site / "streamopt/tuning/constant.py").rename(folder / "value.py")
    (folder / "__init__.py").write_text("from streamopt.tuning.constant.value import ANSWER")
    assert python(site, CALL) == ("1", "")
    (folder / "value.py").write_text("ANSWER = 2")
    assert python(site, CALL) == ("2", "")


def test_with_nothing_writable_kernels_are_compiled_once_and_that_is_said_once(sealed):
    assert python(sealed, LOGGED) == ("1", COMPILING)
    assert python(sealed, LOGGED) == ("1", "")
    assert [folder.stat().st_mode & 0o777 for folder in (sealed / "tmp").iterdir()] == [0o700]


def test_kernels_load_if_numba_has_changed_inside_and_a_users_own_are_cached_as_usual(site):
    (site / "own.py").write_text("import numba\n@numba.njit(cache=True)\ndef own(): return 5")
    script = f"""
import os, numba, streamopt.jit, own
os.environ["NUMBA_WARNINGS"] = "0"  # at which the compiler resets its settings
own.own()
{CALL}
outer = numba.njit(cache=True)(outer.py_func)
loaders = [numba.core.caching.Cache._load_overload, None]  # the first attempt fails
numba.core.caching.Cache._load_overload = lambda *given: loaders.pop()(*given)
print(outer(), len(outer.stats.cache_hits))
"""
    assert python(site, script) == ("1\n1 1", "")
    assert list(site.glob("__pycache__/own.own-2.py*.nbi"))
    assert list(site.glob("streamopt/tuning/__pycache__/outer.outer-5-*.nbi"))


def test_with_no_room_for_a_new_kernel_that_is_said_even_if_numba_lacks_a_private_part(site):
    script = f"""
import resource, numba.core.environment
del numba.core.environment._rebuild_env
resource.setrlimit(resource.RLIMIT_FSIZE, (100, -1))
{CALL}"""
    assert re.search("InputError: Cannot keep compiled kernels in .*: File too large", python(site, script)[1])


def test_a_temporary_folder_that_others_may_write_to_is_refused(sealed):
    folder = sealed / f"tmp/streamopt-kernels-{os.getuid()}"
    folder.mkdir()
    folder.chmod(0o777)
    assert "Set NUMBA_CACHE_DIR" in python(sealed, CALL)[1]
    assert not list(folder.iterdir())


def test_of_several_processes_one_says_that_it_compiles(site):
    script = f"""
import os, subprocess, sys
from streamopt import notice
with notice.shared():
    for cache in "ab":
        subprocess.run([sys.executable, "-c", {CALL!r}], env=os.environ | {{"NUMBA_CACHE_DIR": cache}})
"""
    assert python(site, script) == ("1\n1", COMPILING)
    assert not list((site / "tmp").iterdir())


def test_every_kernel_is_defined_after_the_cache_is_set_up():
    sources = {file: file.read_text() for file in PACKAGE.rglob("*.py")}
    covered = ("search", "tuning")  # their `__init__` imports `jit`
    outside = [
        text for file, text in sources.items() if "njit" in text and file.relative_to(PACKAGE).parts[0] not in covered
    ]
    assert outside and all(re.search(r"^from streamopt\.(search|tuning)", text, re.MULTILINE) for text in outside)
