"""From a logged file to time, op, pv and set point: its container, then its layout, then its columns."""

from streamopt.tuning.logs.reading import Log, read_columns, read_log

__all__ = ["Log", "read_columns", "read_log"]
