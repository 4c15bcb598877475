import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamopt import InputError, Problem, Tracker
from streamopt.search.operators.boundaries import RULES
from streamopt.search.optimizers.dvepso import DVEPSO
from streamopt.search.responses.dcoea import TemporalMemory
from streamopt.search.run import Run


def bowls(x, env):
    return np.column_stack([(x**2).sum(axis=1) + env[0], ((x - 1) ** 2).sum(axis=1) + env[1]])


def run_of(objectives=bowls, lower=(0, 0, 0), upper=(2, 2, 2), size=40):
    run = Run(Problem(objectives, lower, upper), size, np.random.default_rng(1))
    run.lower, run.upper, run._env = np.array(lower, float), np.array(upper, float), (0, 0)
    return run


def bounded(rule):
    """A particle above, inside and far below the box [0, 2]; one that is inside stays as it is."""
    x, v = RULES[rule](np.array([[2.5, 1, -4.25], [0, 1, 2]]), np.ones((2, 3)), run_of())
    assert x[1].tolist() == [0, 1, 2] and v[1].tolist() == [1, 1, 1]
    return x[0].tolist(), v[0].tolist()


@pytest.mark.parametrize(
    ("rule", "x", "v"),
    [
        ("clamping", [2, 1, 0], [1, 1, 1]),
        ("deflection", [1.5, 1, 0.25], [-1, 1, -1]),
        ("periodic", [0.5, 1, 1.75], [1, 1, 1]),
        ("unconstrained", [2.5, 1, -4.25], [1, 1, 1]),
    ],
)
def test_rules_worked_by_hand(rule, x, v):
    assert bounded(rule) == (x, v)


@pytest.mark.parametrize(
    ("rule", "keeps", "speed"), [("per-element", True, 1), ("random", False, 1), ("reinitialisation", False, 0)]
)
def test_rules_that_draw(rule, keeps, speed):
    x, v = bounded(rule)
    assert (x[1] == 1) == keeps and v == [speed] * 3 and 0 < min(x) <= max(x) < 2


@given(st.sampled_from(sorted(RULES.keys() - {"unconstrained"})), st.floats(-1e6, 1e6))
def test_rules_return_to_any_box(rule, value):
    run = run_of(lower=(-3, 5, 0), upper=(-1, 5, 1e-3))
    x, _ = RULES[rule](np.full((1, 3), value), np.ones((1, 3)), run)
    assert (x >= run.lower).all() and (x <= run.upper).all()


def test_unknown_rule():
    with pytest.raises(InputError, match="periodic"):
        DVEPSO(boundary="periodc")
    with pytest.raises(InputError, match="ring"):
        DVEPSO(guide="rign")


def static_front(algorithm, power, lower):
    """ZDT1 or ZDT2, whose optimum is on the bound; with `lower` = -1 it is inside. The front is f2 = 1 - f1^power."""

    def zdt(x, _):
        g = 1 + np.abs(x[:, 1:]).sum(axis=1)
        return np.column_stack([x[:, 0], g * (1 - (x[:, 0] / g) ** power)])

    tracker = Tracker(Problem(zdt, [0] + [lower] * 9, [1] * 10), algorithm, 40, 1)
    return [tracker.step() for _ in range(250)][-1].f


@pytest.mark.parametrize(("power", "lower"), [(0.5, -1), (2, 0)])
@pytest.mark.parametrize("algorithm", ["dvepso", *(f"dvepso-{rule}" for rule in RULES), "dcoea", "lsmof"])
def test_a_static_front_is_reached_from_end_to_end(algorithm, power, lower):
    f, line = static_front(algorithm, power, lower), np.linspace(0, 1, 200)
    assert moocore.igd(f, np.column_stack([line, 1 - line**power])) < 0.06 and np.ptp(f[:, 0]) > 0.9


def test_the_printed_rule_shrinks_a_concave_front_to_its_end():
    assert static_front("dvepso-ring", 2, 0)[:, 0].tolist() == [0]


@pytest.mark.parametrize(("env", "renewed"), [((1, 0), [6, 0]), ((0, 1), [0, 6]), ((1, 1), [6, 6])])
def test_only_the_swarm_whose_objective_changed_starts_anew(env, renewed):
    run, optimizer = run_of(), DVEPSO()
    first = optimizer.start(run.evaluate(run.uniform(40)), run)
    run._env = env
    population = optimizer.start(run.evaluate(first.x), run)
    optimizer.step(population, run)
    personal = optimizer._personal
    new = ~np.isin(personal.x[:, 0], first.x[:, 0])
    assert [new[swarm::2].sum() for swarm in range(2)] == renewed
    assert personal.f == pytest.approx(bowls(personal.x, env))


def test_each_swarm_follows_the_one_before_it():
    run, optimizer = run_of(lambda x, _: x), DVEPSO(guide="ring", mutants=0, inertia=0, cognitive=0, social=1)
    population = optimizer.start(run.evaluate(run.uniform(40)), run)
    before = optimizer._x.copy()
    optimizer.step(population, run)
    for swarm, guide in enumerate([2, 0, 1]):
        leader = min(before[guide::3], key=lambda x, k=guide: x[k])
        fraction = (optimizer._x - before)[swarm::3] / (leader - before[swarm::3])
        assert (fraction >= 0).all() and (fraction <= 1).all()


def test_unconstrained_particles_cost_nothing_while_outside():
    tracker = Tracker(Problem(bowls, [0] * 3, [1] * 3), "dvepso-unconstrained", 40, 1)
    for _ in range(10):
        tracker.step((0, 0))
    assert 40 + 9 * 4 < tracker.evaluations < 40 + 9 * 44


def test_memory_keeps_the_ends_and_forgets_the_oldest():
    run, memory = run_of(size=8), TemporalMemory()
    for scale, count in [(1, 5), (0.5, 8), (0.25, 8)]:
        recalled = memory.respond(run.evaluate(np.linspace([0] * 3, [scale] * 3, 8)), run).x[:, 0]
        assert len(recalled) == count and {0, scale} <= set(recalled)
    assert recalled.max() <= 0.5


def test_dcoea_solves_a_cycle_longer_than_a_generation():
    """Twelve variables cost 120 evaluations a cycle, six generations of this budget."""

    def valley(x, target):
        g = ((x[:, 1:] - target) ** 2).sum(axis=1)
        return np.column_stack([x[:, 0], 1 - x[:, 0] + g])

    tracker = Tracker(Problem(valley, [0] * 12, [1] * 12), "dcoea", 20, 1)
    for target in (0.2, 0.7):
        front = [tracker.step(target) for _ in range(200)][-1]
        assert np.median(front.f.sum(axis=1)) < 1.02 and np.ptp(front.f[:, 0]) > 0.8
