"""D-MEANDS-MD on the largest knapsack: 50,000 steps of two children, 8 objectives, 100 items and 20 changes.

The target is 60 s and 1 GB. The time includes evaluating the archive again after each change.
"""

import resource
import sys
import time

from streamopt import Tracker
from streamopt.bench import problems
from streamopt.search.optimizers.dmeands import DMEANDS
from streamopt.search.responses.dmeands import Leading

STEPS, CHANGES = 50_000, 20

knapsack = problems.load("DMKP-m8-n100", seed=1)
optimizer = DMEANDS(strangers=0.1)
tracker, largest = Tracker(knapsack.problem, (optimizer, Leading()), seed=1), 0
wall, cpu = time.perf_counter(), time.process_time()
for k in range(CHANGES + 1):
    items = knapsack.environment(k, k)
    while optimizer.steps < STEPS * (k + 1) / (CHANGES + 1):
        largest = max(largest, len(tracker.step(items)))
wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
print(f"{optimizer.steps} steps, {tracker.evaluations} evaluations, {tracker.changes} changes, archive up to {largest}")
print(f"{wall:.1f} s, of which {cpu:.1f} s CPU; peak memory {megabytes:.0f} MB")
sys.exit(wall >= 60 or megabytes >= 1000)
