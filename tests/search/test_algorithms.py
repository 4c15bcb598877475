from streamopt.search import algorithms
from streamopt.search.optimizers.moead import MOEAD, MOEADDE
from streamopt.search.responses import FD


def test_names():
    assert [type(part) for part in algorithms.build("moead-fd")] == [MOEADDE, FD]
    assert [type(part) for part in algorithms.build(("moead", "fd"))] == [MOEAD, FD]
    assert [algorithms.label(name) for name in ("osd-sadi", "sgea")] == ["osd-sadi (approximation)", "sgea"]


def test_audition_is_an_alias_of_ensemble():
    kinds = [[type(part) for part in algorithms.build(name)] for name in ("nsga2-audition", "nsga2-ensemble")]
    assert kinds[0] == kinds[1]
