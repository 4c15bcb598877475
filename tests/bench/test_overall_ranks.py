import runpy
from pathlib import Path

import numpy as np
import pandas as pd

RERUN = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/papers/helbig2013/rerun.py"))


def test_r2_doubles_the_measures_that_need_the_true_front():
    """The first algorithm wins the other four: rank sums of 10 and 11, but 16 and 14 with the doubling."""
    others = {"solutions": [9, 1], "spacing_n": [0.1, np.nan], "accuracy": [1, 0.5], "stability": [0, 0.1]}
    table = RERUN["ranks"](pd.DataFrame(others | {"hvr": [0.5, 1], "vd": [2, 1], "spread": [0.5, 1]}))
    assert (table["R1"].tolist(), table["R2"].tolist()) == ([1, 2], [2, 1])
