import numpy as np
import pytest

from streamopt.tuning.model import Model
from streamopt.tuning.model_text import describe


def lags(*times):
    return np.poly([-1 / time for time in times]) * np.prod(times)


@pytest.mark.parametrize(
    ("model", "text"),
    [
        (Model([1.2], [80, 1], 9), "gain 1.2 K per %, lag 80 s, dead time 9 s"),
        (Model([-4], [2], 0.02), "gain -2 K per %, dead time 20 ms"),
        (Model([1500], lags(18000, 900)), "gain 1500 K per %, lags 5 h and 15 min, no dead time"),
        (Model([0.1], [5, 1, 0], 3), "integrating, 0.1 K per % per s, lag 5 s, dead time 3 s"),
        (Model([1], [1, 0, 0]), "integrating 2 times, 1 K per % per s^2, no dead time"),
        (Model([3, 0], [5, 1]), "no lasting response, 3 K per % × s, lag 5 s, no dead time"),
        (Model([1], [10, -1], 1), "gain -1 K per %, unstable with growth time 10 s, dead time 1 s"),
        (Model([-5, 1], lags(20, 20)), "lags 20 s and 20 s, inverse response time 5 s,"),
        (Model([50, 1], lags(20, 4)), "lags 20 s and 4 s, lead 50 s,"),
        (Model([1], lags(*[7] * 12)), "12 lags of about 7 s,"),
        (Model([1], [1, 1.2, 1]), "resonance of period 7.85 s and damping 0.6,"),
        (Model([1, 0, 4], [1, -1.2, 1]), "unstable oscillation of period 7.85 s and damping -0.6, antiresonance of"),
        # 0.7 / (10 s + 1) + 0.3 / (200 s + 1)
        (Model([143, 1], lags(10, 200)), "lag 10 s, 30 % of the gain creeps in with lag 200 s,"),
    ],
)
def test_a_model_reads_as_it_was_built(model, text):
    assert text in describe(model, "K", "%")
