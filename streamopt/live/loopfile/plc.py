"""The table that tells `streamopt bridge` where a loop lies in a PLC."""

from typing import Any

from streamopt.live.loopfile.tables import Table


class PlcTable(Table):
    pass


def check_plc(loop: Any) -> None:
    pass
