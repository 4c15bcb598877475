"""The fit on eight public process logs beside a reference, and the time that a fit takes.

    STREAMOPT_LOGS=FOLDER python benchmarks/public_logs.py

The references are first-order-plus-delay fits by SciPy least squares; docs/results.md names the sources.
"""

import os
import sys
import timeit
from pathlib import Path

from streamopt.errors import RefusalError
from streamopt.tuning.identify import identify
from streamopt.tuning.logs import read_log

LOGS = {
    "tclab_two_heaters.txt": ({"op": "Heater 1", "pv": "Temperature 1"}, 90.3),
    "dc_motor_prbs.csv": ({}, 86.1),
    "thermal_closed_loop.csv": ({}, 95.9),
    "tank_level_pilot.csv": ({}, 79.3),
    "daisy_hair_dryer.dat": ({"op": 1, "pv": 2, "dt": 0.08}, 85.1),
    "daisy_heat_exchanger.dat": ({"time": 1, "op": 2, "pv": 3}, 67.3),
    "pypidtune_step.csv": ({"dt": 0.1}, 95.3),
    "plant_flow_historian.csv": ({}, None),
}


def row(path: Path, options: dict, reference: float | None) -> str:
    log = read_log(path, **options)
    signals = log.t, log.op, log.pv, log.sp
    start = f"| {path.name} | {len(log.t)} | {reference or 'refuse'} |"
    try:
        fit = identify(*signals)
    except RefusalError:
        return f"{start} refused | | |"
    seconds = min(timeit.repeat(lambda: identify(*signals), number=1, repeat=3))
    return f"{start} {fit.fit:.1f} | {fit.structure} | {1e3 * seconds:.0f} |"


if __name__ == "__main__":
    folder = os.environ.get("STREAMOPT_LOGS") or sys.exit("Set STREAMOPT_LOGS to the folder of the public logs.")
    print("| log | rows | reference % | fit % | structure | ms |\n|---|---|---|---|---|---|")
    for name, (options, reference) in LOGS.items():
        print(row(Path(folder, name), options, reference))
