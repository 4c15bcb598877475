"""The old names of moved modules."""

import pickle
import subprocess
import sys
from importlib import import_module

import pytest

from streamopt import Problem, Tracker
from streamopt.bench import specs
from streamopt.moved import MOVED
from streamopt.search.optimizers.osd import OSD


@pytest.mark.parametrize("old", MOVED)
def test_an_old_name_has_the_classes_of_its_new_modules(old):
    for new in (import_module(f"streamopt.{name}") for name in MOVED[old]):
        own = [name for name, value in vars(new).items() if getattr(value, "__module__", None) == new.__name__]
        for name in (name for name in own if not name.startswith("_")):
            assert getattr(import_module(f"streamopt.{old}"), name) is getattr(new, name)


def test_every_form_of_import_works_in_a_new_process():
    script = """
import pickle, sys
import streamopt
assert "numpy" not in sys.modules
pickle.loads(b"cstreamopt.search.dvepso\\nDVEPSO\\n.")
import streamopt.search.osd
from streamopt.search import nsga
from streamopt.search.sgea import SGEA, SGEAResponse
streamopt.search.osd.OSD, nsga.NSGA2, nsga.NSGA3
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_an_old_name_serves_in_an_experiment():
    algorithm = pickle.loads(pickle.dumps(specs.algorithm("streamopt.search.osd:OSD")))
    assert type(algorithm[0]) is OSD
    assert len(Tracker(Problem(lambda x, _: x, [0, 0], [1, 1]), algorithm).step())


def test_a_name_that_never_existed_is_not_found():
    with pytest.raises(ModuleNotFoundError):
        import_module("streamopt.search.absent")
