"""All the checks, run on one stretch of a loop's samples."""

import numpy as np
from numpy.typing import ArrayLike

from streamopt.tuning.health import dynamics, sensor
from streamopt.tuning.health.figures import NAMES, figures
from streamopt.tuning.health.findings import Finding, Health
from streamopt.tuning.health.output import at_limit, in_manual, manual_time, saturation, stroke
from streamopt.tuning.health.trend import make_trend, views


def diagnose(
    t: ArrayLike,
    op: ArrayLike,
    pv: ArrayLike,
    sp: ArrayLike | None = None,
    *,
    manual: ArrayLike | None = None,
    output: tuple[float, float] | None = None,
) -> Health:
    """A loop's health. `t` is in seconds, NaN is missing, and `output` holds the limits of op if they are known."""
    with np.errstate(all="ignore"):
        trend = make_trend(t, op, pv, sp, manual)
        if len(trend) < 10:
            return Health((), dict.fromkeys(NAMES))
        step = sensor.count(trend.pv)
        saturated, frozen = at_limit(trend, output), sensor.frozen_rows(trend, step)
        by_hand = in_manual(trend, saturated)
        found = [
            sensor.frozen(trend, frozen),
            None if frozen.any() else sensor.quantisation(trend, step),
            sensor.noise(trend, output),
            saturation(trend, saturated),
            manual_time(trend, by_hand),
        ]
        travel = stroke(trend, output)
        for view in views(trend, ~frozen):
            found += dynamics.check(view, step, np.unique(trend.op[saturated]), travel)
        findings = _worst_of_each_kind([finding for finding in found if finding])
        severity = findings[0].severity + 0.01 * (len(findings) - 1) if findings else 0.0
        return Health(findings, figures(trend, saturated, by_hand), round(severity, 3))


def _worst_of_each_kind(found: list[Finding]) -> tuple[Finding, ...]:
    """Of two looks at one swing, that which blames the valve is kept: the other was too coarse to see it."""
    kept = {each.kind: each for each in sorted(found, key=lambda f: (f.details.get("cause") == "valve", f.severity))}
    return tuple(sorted(kept.values(), key=lambda finding: -finding.severity))
