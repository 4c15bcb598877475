import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from streamopt.search.optimizers.osd import maximin


@given(arrays(float, (8, 3), elements=st.integers(0, 4)))
def test_maximin_is_equation_6(f):
    f = np.unique(np.vstack([f, [[9, 9, 9]]]), axis=0)
    expected = [max(min(f[i] - f[j]) for j in range(len(f)) if j != i) for i in range(len(f))]
    fitness = maximin(np.vstack([f, f[:1]]))
    assert fitness[:-1].tolist() == expected
    assert fitness[-1] > max(expected)
