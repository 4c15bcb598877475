import numpy as np
import pytest

from streamopt.search.labels import inherit


@pytest.mark.parametrize(
    ("parents", "children"),
    [
        ([[1, 2, 3], [4, 2, 4], [1, 2, 5]], {(1, 2, 4)}),
        ([[1, 1, 2], [2, 3, 4], [3, 5, 4]], {(1, 2, 3), (1, 2, 4), (1, 3, 4), (2, 3, 4)}),
        ([[1, 1, 2], [1, 2, 3], [2, 2, 5]], {(1, 2, 2), (1, 2, 3), (1, 2, 5)}),
        ([[1, 3, 2]], {(1, 2, 3)}),
    ],
)
def test_labels_follow_tables_1_to_3_of_the_paper(parents, children):
    labels = inherit(np.array([parents] * 200, np.int8), np.random.default_rng(1))
    assert {tuple(sorted(row)) for row in labels.tolist()} == children
