"""From a logged file to time, op, pv and set point."""

from streamopt.tuning.logs.columns import Log, read_columns, read_log

__all__ = ["Log", "read_columns", "read_log"]
