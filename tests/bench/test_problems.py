"""The problems against pymoo, against their Pareto sets as the papers state them, and against published volumes."""

import sys
from math import cos, floor, pi, sin

import moocore
import numpy as np
import pytest
from pymoo.problems.dynamic import df
from scipy import signal
from scipy.spatial import KDTree

from streamopt import InputError
from streamopt.bench import indicators, problems
from streamopt.bench.problems import streams

DEFINED = [name for name in problems.names() if not name.startswith(("servo", "DMKP")) and not name[1].isdigit()]
DEFINED = [name for name in DEFINED if name not in streams.PROBLEMS]


def evaluate(benchmark, x, t):
    return benchmark.problem.evaluate(x, benchmark.environment(round(10 * t), t))[0]


def zf_set(name, x, k, t):
    family, _, variant = name.partition("/")
    h, n, p = 1.25 + 0.75 * sin(pi * t), x.shape[1], pi * (t / 2 if variant else t)
    p = p % pi if family == "ZF9" else p
    a, b = {
        "ZF6": (2 * cos(1.5 * p) * sin(p / 2) + 2, 2 * cos(1.5 * p) * cos(p / 2) + 2),
        "ZF7": (1.7 * (1 - sin(p)) * sin(p) + 3.4, 1.4 * (1 - sin(p)) * cos(p) + 2.1),
    }.get(family, (2 * cos(p) + 2, 2 * sin(2 * p) + 2))
    powers = x[:, :1] ** (h + np.arange(2, n + 1) / n)
    return np.hstack([a + x[:, :1], b + powers if family == "ZF10" and k % 2 else b + 1 - powers])


def pareto_set(name, u, n, env, k, t):
    """Points that include the Pareto set, from positions u (points, m - 1) in the unit interval."""
    name = {"Fun1": "FDA1", "Fun2": "FDA2/direct", "Fun3": "JY3", "Fun4": "dMOP2/original"}.get(name, name)
    family, _, variant = name.partition("/")
    s, x = sin(pi * t / 2), np.zeros((len(u), n))
    positions = u.shape[1]
    x[:, :positions] = u
    first, rest = x[:, :1], x[:, positions:]
    match family, variant:
        case ("dMOP2" | "dMOP3", "original" | "nine"):
            rest[:] = max(s, 0)
        case ("dMOP2", "abs") | ("dMOP3", "") | ("FDA4" | "FDA5" | "DF1" | "DF2", _):
            rest[:] = abs(s)
            if family == "FDA5":
                x[:, :positions] **= 1 / (1 + 100 * s**4)
        case ("FDA2", "" | "deb"):
            x[:, 6:] = sin(pi * (t - 1) / 2) / 2
        case ("FDA2", _):
            x[:, {31: 16, 10: 5}[n] :] = -1 if variant == "original" else min(0.75 + 0.7 * s, 1)
        case ("FDA3", _):
            count = 5 if variant else 1
            rest[:] = abs(s) + np.sqrt(np.maximum(count * u / 4 - 1 - abs(s), 0) / (n - count))
            x[:, :count] = u**10 ** (-2 * s)
        case ("dMOP1" | "HE1" | "JY5", _):
            pass
        case ("HE2", _):
            h, g = 1.25 + 0.75 * s, np.linspace(1, 4, 300)
            f2 = g * (1 - (u / g) ** (h / 2) - (u / g) ** h * np.sin(10 * pi * u))
            rest[:] = (g[f2.argmin(axis=1), None] - 1) / 9
        case ("JY3", _):
            frequency = (2 * floor(round(100 * s * s, 12)) + 0.5) * pi
            first[:] = 1 - u * pi / 2 / frequency  # the last quarter wave takes y1 through all of [0, 1]
            rest[:] = abs(first * np.sin(frequency * first)) ** (0.5 ** np.arange(1, n))
        case ("ZF8", _):
            rest[:] = u.mean(axis=1, keepdims=True) ** (1.25 + 0.75 * sin(pi * t)) + s
        case ("ZF5" | "ZF6" | "ZF7" | "ZF9" | "ZF10", _):
            return zf_set(name, x, k, t)
        case ("DF3", _):
            rest[:] = s + u ** (1.5 + s)
        case ("DF4", _):
            b = 1 + abs(cos(pi * t / 2))
            first[:] = s + u * (min(s + b, 2) - s)
            rest[:] = s * (first / max(abs(s), s + b)) ** 2 / np.arange(2, n + 1)
        case ("DF7", _):
            first[:] = 1 + 3 * u
            rest[:] = 1 / (1 + np.exp(5 * cos(pi * t / 2) * (first - 2.5)))
        case ("DF8", _):
            rest[:] = s * np.sin(4 * pi * u) / (1 + abs(s))
        case ("DF9", _):
            for i in range(1, n):
                x[:, i] = np.cos(4 * t + x[:, 0] + x[:, i - 1])
        case ("DF10", _):
            rest[:] = np.sin(4 * pi * u.sum(axis=1, keepdims=True)) / (1 + abs(s))
        case ("DF11", _):
            rest[:] = abs(s) * first / 2
        case ("DF12", _):
            rest[:] = np.sin(t * first)
        case _:
            rest[:] = s
    if family == "DF2" or (family == "dMOP3" and variant != "fixed"):
        r = floor(round((n - 1) * abs(s), 12)) if family == "DF2" else env[1]
        x[:, [0, r]] = x[:, [r, 0]]
    return x


def positions(m):
    line = np.linspace(0, 1, {2: 3001, 3: 101}.get(m, 2))
    if m == 2:
        return np.concatenate([line, line[::3] ** 6, 1 - line[::3] ** 6, line[::3] ** 70])[:, None]
    line = np.concatenate([line, line[1:60:3] ** 6, 1 - line[1:60:3] ** 6])
    return np.array(np.meshgrid(line, line)).reshape(2, -1).T


@pytest.mark.parametrize("name", [name for name in DEFINED if name[-2:] not in ("m4", "m5", "m6", "m7", "m8")])
@pytest.mark.parametrize("k", [0, 7, 12, 29])
def test_the_front_is_the_image_of_the_pareto_set_and_nothing_beats_it(name, k):
    benchmark, t, rng = problems.load(name), k / 10, np.random.default_rng(k)
    env, m = benchmark.environment(k, t), benchmark.objectives
    lower, upper = benchmark.problem.box(env)
    x = pareto_set(name, positions(m), len(lower), env, k, t)
    assert (x >= lower - 1e-12).all() and (x <= upper + 1e-12).all()
    image, front = evaluate(benchmark, x, t), benchmark.front(env)
    size = np.ptp(front, axis=0).max()
    assert 500 <= len(front) <= 1500
    reachable = front[front[:, 0] > 0.002] if name.startswith("FDA3") else front  # nearer 0, x1 can underflow
    assert KDTree(image).query(reachable)[0].max() < size * (0.004 if m == 2 else 0.04)
    best = image[moocore.is_nondominated(image.round(12))]
    assert np.quantile(KDTree(front).query(best)[0], 0.99) < size * (0.004 if m == 2 else 0.05)

    near = x[rng.integers(len(x), size=900)]
    near += rng.normal(size=near.shape) * 10 ** rng.uniform(-3, 0, (900, 1)) * (rng.random(near.shape) < 0.4)
    others = np.vstack([near.clip(lower, upper), rng.uniform(lower, upper, (300, len(lower)))])
    rivals = np.vstack([evaluate(benchmark, others, t), image]) + (1e-4 if name == "HE2" else 1e-9)
    if name in ("HE1", "HE2", "DF13"):
        rivals += 1e-5  # a piece ends at a minimum, which is found on a grid
    assert moocore.is_nondominated(np.vstack([front, rivals]), keep_weakly=True)[: len(front)].all()


@pytest.mark.parametrize("m", [4, 5, 6, 7, 8])
@pytest.mark.parametrize(("family", "radius"), [("FDA4", 1), ("FDA5", 1.5)])
def test_many_objective_spheres(family, radius, m):
    benchmark, x = problems.load(f"{family}/m{m}"), np.full((50, m + 9), 0.5)
    x[:, : m - 1] = np.random.default_rng(0).random((50, m - 1))
    for f in (evaluate(benchmark, x, 1 / 3), benchmark.front(1 / 3)):
        assert f.shape[1] == m and f.min() >= 0
        assert np.linalg.norm(f, axis=1) == pytest.approx(radius)


@pytest.mark.parametrize("name", ["FDA2/original", "FDA3", "FDA5", "JY3", "ZF5", "DF6", "DF10", "DF14"])
def test_fronts_are_even(name):
    front = problems.load(name).front(1.3)
    nearest = KDTree(front).query(front, k=2)[0][:, 1]
    assert np.quantile(nearest, 0.95) < 2 * np.quantile(nearest, 0.05)


@pytest.mark.parametrize("number", range(1, 15))
def test_df_matches_pymoo(number):
    """pymoo is given one point at a time, since its DF12 mixes a batch, and no time at which it floors -2e-16."""
    benchmark = problems.load(f"DF{number}")
    lower, upper = benchmark.problem.box(0)
    x = np.random.default_rng(number).uniform(lower, upper, (20, 10))
    for t in [0, 0.1, 0.7, 1, 1.2, 2, 2.9, 3, 4, 7.3]:
        if (number in (5, 13) and t == 4) or (number == 12 and t in (1, 2, 3, 4)):
            continue
        peer = getattr(df, f"DF{number}")(n_var=10, time=t)
        assert (peer.xl == lower).all() and (peer.xu == upper).all()
        np.testing.assert_allclose(evaluate(benchmark, x, t), [peer.evaluate(row) for row in x], rtol=1e-9)


@pytest.mark.parametrize("name", ["JY2", "JY3", "ZF9", "DF2", "DF5", "DF12", "DF13"])
def test_rounding_does_not_break_the_period(name):
    benchmark = problems.load(name)
    x = np.random.default_rng(0).uniform(*benchmark.problem.box(0), (50, len(benchmark.problem.lower)))
    x[:, 0] *= name != "DF12"  # its Pareto set is periodic only there
    for t in range(4):
        np.testing.assert_allclose(evaluate(benchmark, x, t), evaluate(benchmark, x, t + 4), atol=1e-9)


VOLUMES = {"dMOP1": 0.656, "dMOP2": 0.656, "dMOP3": 0.871, "FDA1": 0.871, "FDA2": 0.708, "FDA3": 1.149}
VOLUMES |= {"FDA4": 0.749, "FDA5": 3.620, "JY2": 0.705, "JY5": 0.710, "F11": 0.773}


@pytest.mark.parametrize(("name", "volume"), VOLUMES.items())
def test_mean_hypervolume_of_a_population_on_the_front(name, volume):
    benchmark, volumes = problems.load(name), []
    lattice = np.array([(i, j, 13 - i - j) for i in range(14) for j in range(14 - i)])
    for k in range(100):
        front = benchmark.front(benchmark.environment(k, k / 10))
        if benchmark.objectives == 2:
            points = front[np.linspace(0, len(front) - 1, 100).round().astype(int)]
        else:
            points = front.max() * lattice / np.linalg.norm(lattice, axis=1, keepdims=True)
        volumes.append(indicators.measure(points, front, ["hv"])["hv"])
    assert np.mean(volumes) == pytest.approx(volume, rel=0.003)


def test_dmop3_draws_its_position_from_the_seed_and_the_environment():
    def draws(seed):
        return [problems.load("dMOP3", seed=seed).environment(k, 0.0)[1] for k in range(100)]

    assert draws(1) == draws(1) != draws(2)
    assert set(draws(1)) == set(range(10))


def test_names_and_sizes():
    assert problems.load("fda2/DIRECT").name == "FDA2/direct"
    assert [len(problems.load(name).problem.lower) for name in ("FDA1", "Fun1", "F4", "HE1")] == [20, 10, 20, 30]
    assert len(problems.load("FDA3", variables=10).problem.lower) == 10
    with pytest.raises(InputError, match="Did you mean 'dMOP2'"):
        problems.load("dMOPP2")
    with pytest.raises(InputError, match="6 or more"):
        problems.load("FDA3/original", variables=5)


@pytest.mark.parametrize("t", [0, 10])
def test_the_servo_against_a_continuous_loop(t):
    a1, times = 3 + 30 * sin(pi * t / 50), np.linspace(0, 3, 3001)
    y = signal.step(([200], [a1, a1 + 40, 200]), T=times)[1]  # kp = 0.5
    j1 = np.trapezoid(abs(1 - y) + np.maximum(y - 1, 0), times)
    rise = times[(y >= 0.9).argmax()] - times[(y >= 0.1).argmax()]
    assert evaluate(problems.load("servo"), np.array([[0.5, 0, 0]]), t)[0] == pytest.approx([j1, rise], rel=0.03)


def test_the_servo_is_at_times_beyond_any_gains():
    servo, gains = problems.load("servo"), np.array([[5, 0.1, 0.4], [0, 0, 0], [0, 1, 1]])
    assert not np.isfinite(evaluate(servo, gains, 0)[1]).all()
    assert np.isinf(evaluate(servo, gains[:1], 75)).all()
    assert servo.front(0.0) is None


OWN = """
import numpy as np
from pymoo.problems import get_problem
from pymoo.problems.dynamic.df import DF1
from pymoo.problems.multi import BNH
from streamopt import Problem
from streamopt.bench.problems import Benchmark

plain = Problem(lambda x, t: np.column_stack([x[:, 0], t - x[:, 0]]), [0], [1])
full = Benchmark("line", plain, 2, front=lambda t: np.array([[0, t], [1, t - 1]]))
miscounted = Benchmark("line", plain, 3)
static = get_problem("zdt1")
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    (tmp_path / "own_problems.py").write_text(OWN)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield lambda name, **options: problems.load(f"own_problems:{name}", **options)
    sys.modules.pop("own_problems", None)


def test_own_problems(own):
    assert evaluate(own("plain"), np.array([[0.25]]), 2.0).tolist() == [[0.25, 1.75]]
    assert own("plain").front(0.0) is None
    assert own("full").front(3.0).tolist() == [[0, 3], [1, 2]]
    for name, cause in [("missing", "no attribute"), ("np", "type module"), ("miscounted", "declares 3")]:
        with pytest.raises(InputError, match=cause):
            own(name)


def test_pymoo_problems(own):
    theirs, ours, x = own("DF1", variables=5), problems.load("DF1", variables=5), np.full((2, 5), 0.3)
    for t in (0.7, 0.0, 2.5):
        np.testing.assert_allclose(evaluate(theirs, x, t), evaluate(ours, x, t))
        assert moocore.igd(ours.front(t), theirs.front(t)) < 1e-3
    assert own("static").front(1.0).shape[1] == 2
    violations = own("BNH").problem.evaluate(np.array([[1.0, 1.0], [0.0, 3.0]]), 0.0)[1]
    assert (violations > 0).any(axis=1).tolist() == [False, True]
