"""The time and peak memory of the whole `streamopt tune` command, start-up included, on simulated logs.

    python benchmarks/tune_speed.py

An untimed first run fills the cache of compiled code. Needs Linux or macOS.
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

USUAL = Path(__file__).parents[1] / "examples" / "heater_step.csv"
ROWS = 1_000_000


def write_logs(seconds: Path, dates: Path) -> None:
    """Random steps on 1.2 exp(-9 s) / (80 s + 1), ten rows a second."""
    import numpy as np
    import pandas as pd
    from scipy.signal import lfilter

    rng, pole = np.random.default_rng(0), np.exp(-0.1 / 80)
    op = np.repeat(rng.uniform(20, 60, ROWS // 5000), 5000).round(1)
    pv = 60 + lfilter([0, 1.2 * (1 - pole)], [1, -pole], np.r_[np.zeros(90), op[:-90] - op[0]])
    signals = {"op": op, "pv": (pv + rng.normal(0, 0.1, ROWS)).round(2)}
    pd.DataFrame({"time (s)": np.arange(ROWS) / 10} | signals).to_csv(seconds, index=False)
    moments = np.datetime64("2024-01-31T12:00:00.000") + 100 * np.arange(ROWS)
    pd.DataFrame({"time": moments.astype(str)} | signals).to_csv(dates, index=False)


def measure(log: Path) -> str:
    start = time.perf_counter()
    process = subprocess.Popen([Path(sys.executable).with_name("streamopt"), "tune", log], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"streamopt tune failed on {log}.")
    megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return f"{time.perf_counter() - start:.2f} | {usage.ru_utime + usage.ru_stime:.2f} | {megabytes:.0f}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        seconds, dates = Path(folder, "seconds.csv"), Path(folder, "dates.csv")
        with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts from its parent's, so this one stays small
            pool.submit(write_logs, seconds, dates).result()
        measure(USUAL)
        print("| log | s | CPU s | peak MB | target |\n|---|---|---|---|---|")
        print(f"| 240 rows | {measure(USUAL)} | 1 s |", flush=True)
        print(f"| a million rows | {measure(seconds)} | 20 s, 1 GB |", flush=True)
        print(f"| a million rows, ISO dates | {measure(dates)} | 20 s, 1 GB |")
