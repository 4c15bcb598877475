import numpy as np
import pytest

from streamopt.search.operators.directions import weights


@pytest.mark.parametrize(("objectives", "count"), [(2, 100), (3, 105), (3, 100), (8, 100), (8, 4)])
def test_weights(objectives, count):
    rows = weights(objectives, count)
    assert np.unique(rows, axis=0).shape == (count, objectives)
    assert rows.sum(axis=1) == pytest.approx(1)


def test_weights_are_the_lattice_where_one_fits():
    assert weights(3, 105) * 13 == pytest.approx((weights(3, 105) * 13).round())
