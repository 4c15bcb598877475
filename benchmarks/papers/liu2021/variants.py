"""MOEA-OSD/SRS with one thing changed, for rerun.py."""

from streamopt.search.optimizers.osd import OSD

parallel = OSD(parallel=True), "srs"
