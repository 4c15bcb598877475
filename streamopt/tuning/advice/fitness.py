"""Whether a test is fit to tune from, as far as the loop's health tells."""

import numpy as np
from numpy.typing import ArrayLike

from streamopt.errors import RefusalError
from streamopt.tuning.health import Finding, diagnose
from streamopt.tuning.identify import Fit, identify

_MOST_BAND = 0.25  # of the range that op covers
_MOST_BAND_STEPPED = 0.5  # steps in manual carry the valve through its band, where a controller lingers in it


def checked_fit(
    t: ArrayLike, op: ArrayLike, pv: ArrayLike, sp: ArrayLike | None, output: tuple[float, float] | None
) -> tuple[Fit, list[str]]:
    """The fit, and warnings of faults that it cannot see. Refuses a fit that would describe the valve."""
    try:
        fit = identify(t, op, pv, sp)
    except RefusalError as refusal:
        valve = [x.text for x in diagnose(t, op, pv, sp, output=output).findings if x.kind == "stiction"]
        raise RefusalError(" ".join([str(refusal), *valve])) from None
    findings = diagnose(t, op, pv, sp, output=output).findings
    moves = float(np.ptp(np.nanquantile(np.asarray(op, dtype=float), [0.01, 0.99])))
    mostly_held = np.mean(np.diff(np.asarray(op, dtype=float)) == 0) > 0.8
    most = (_MOST_BAND_STEPPED if mostly_held else _MOST_BAND) * moves
    for finding in findings:
        if finding.kind == "stiction" and (band := finding.details.get("band") or 0) >= most:
            raise RefusalError(
                f"No tuning: op covers only {moves:.3g}, so a model would describe the valve and not the plant. "
                f"{finding.text} To tune all the same, step op in manual by {5 * band:.2g} or more."
            )
    return fit, [finding.text for finding in findings if _spoils(finding)]


def _spoils(finding: Finding) -> bool:
    """Manual, saturation and regular moves belong to a test, and the fit itself allows for the sensor."""
    if finding.kind == "oscillation":
        return finding.details.get("cause") in ("valve", "load")
    return finding.kind in ("stiction", "rate_limit")
