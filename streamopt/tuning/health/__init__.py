"""Whether a loop's trouble is a matter of gains at all: oscillation, valves and sensors, for logs and live loops."""

from streamopt.tuning.health.diagnosis import diagnose
from streamopt.tuning.health.findings import Finding, Health

__all__ = ["Finding", "Health", "diagnose"]
