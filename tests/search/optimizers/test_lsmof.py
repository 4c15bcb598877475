import moocore
import numpy as np

from streamopt import Problem, Tracker
from streamopt.search.optimizers.lsmof import LSMOF


def line(x, env):
    return np.column_stack([x[:, 0], -x[:, 0]])


def test_lsmof_first_samples_rays_from_the_corners():
    seen = []
    tracker = Tracker(Problem(lambda x, env: seen.append(x) or line(x, env), [0] * 5, [1] * 5), "lsmof", seed=1)
    tracker.step()
    references = tracker.members[:10]
    tracker.step()
    points = seen[-1].reshape(5, 2, 10, 5)
    for corner in (0, 1):
        along = (points[:, corner] - corner) / (references - corner)
        inside = (abs(points[:, corner] - corner) < 1).all(axis=-1)
        assert inside.sum() > 25 and np.ptp(along[inside], axis=-1).max() < 1e-9


def test_lsmof_beats_nsga2_on_many_variables():
    def zdt1(x, env):
        g = 1 + 9 * x[:, 1:].mean(axis=1)
        return np.column_stack([x[:, 0], g - np.sqrt(g * x[:, 0])])

    def volume(optimizer):
        tracker = Tracker(Problem(zdt1, [0] * 300, [1] * 300), (optimizer, "none"), seed=1)
        return moocore.hypervolume([tracker.step() for _ in range(50)][-1].f, ref=[1.1, 6])

    assert volume(LSMOF(generations=50)) > 1.2 * volume("nsga2")
