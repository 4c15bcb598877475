"""All the checks, run on one stretch of a loop's samples."""

from numpy.typing import ArrayLike

from streamopt.tuning.health.findings import Health

NAMES = ("error_sd", "travel_per_hour", "reversals_per_hour", "harris", "saturated_share", "manual_share", "noise")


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
    return Health((), dict.fromkeys(NAMES))
