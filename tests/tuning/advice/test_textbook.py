import pytest

from streamopt.tuning.advice.textbook import by_rule
from streamopt.tuning.controller import Controller
from streamopt.tuning.model import Model

OVEN = Model((2,), (10, 1), 2)


@pytest.mark.parametrize(
    ("rule", "structure", "model", "expected"),
    [
        # Åström and Hägglund's balanced and lag-dominated examples
        ("AMIGO", "pid", Model((1,), (2.9, 1), 1.42), (1.12, 2.40, 0.619)),
        ("AMIGO", "pid", Model((1,), (1.03, 1), 0.073), (6.55, 0.354, 0.0357)),
        # Skogestad's integrator with a delay
        ("SIMC", "pi", Model((1,), (1, 0), 1), (0.5, 8, 0)),
        # worked out from the rules' tables
        ("Ziegler-Nichols", "pi", Model((1,), (1, 0), 1), (0.9, 3.33, 0)),
        ("Ziegler-Nichols", "pid", OVEN, (3, 4, 1)),
        ("Cohen-Coon", "pi", OVEN, (2.292, 4.708, 0)),
        ("Cohen-Coon", "pid", OVEN, (3.458, 4.548, 0.702)),
        ("lambda", "pid", OVEN, (0.4167, 10, 0)),
        ("lambda", "pi", Model((-1,), (1, 0), 1), (-0.4375, 7, 0)),
    ],
)
def test_worked_values(rule, structure, model, expected):
    kp, ki, kd, _ = by_rule(rule, model, Controller(sample_time=1e-6, structure=structure))
    assert (kp, kp / ki, kd / kp) == pytest.approx(expected, rel=3e-3)
