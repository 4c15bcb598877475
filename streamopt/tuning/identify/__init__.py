"""From op and pv to a plant model and its uncertainty."""

from streamopt.tuning.identify.fit import Fit, identify

__all__ = ["Fit", "identify"]
