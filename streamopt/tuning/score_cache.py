"""What one search has scored: reused while its environment lasts, and kept as a start for the next."""

from collections.abc import Callable, Collection
from typing import Any, Generic, TypeVar

import moocore
import numpy as np
from numba import njit

Env = TypeVar("Env")
_REMEMBERED = 10_000  # scored points
_CARRIED = 100  # of the best, from one environment to the next


class ScoreCache(Generic[Env]):
    """Remembers `evaluate(env, x)`, whose rows are objectives and then a violation. Environments never change."""

    def __init__(self, evaluate: Callable[[Env, np.ndarray], np.ndarray]) -> None:
        self._evaluate = evaluate
        self._env: Env | None = None
        self._known: dict[bytes, bytes] = {}
        self._last: tuple[bytes | None, np.ndarray] = None, np.empty(0)
        self._before: tuple[Env, np.ndarray] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Only the best points are pickled. The others can be scored again, and would make most of the bytes."""
        return vars(self) | {"_known": self._thinned(), "_last": (None, np.empty(0))}

    def values(self, x: np.ndarray, env: Env) -> np.ndarray:
        self._turn_to(env)
        x = np.asarray(x, dtype=float)
        if (whole := x.tobytes()) != self._last[0]:
            self._last = whole, self._look_up(x, env)
        return self._last[1].copy()

    def before(self, env: Env) -> tuple[Env, np.ndarray] | None:
        """The last other environment that had feasible points, and a spread of its best."""
        self._turn_to(env)
        return self._before

    def _look_up(self, x: np.ndarray, env: Env) -> np.ndarray:
        if not len(x):
            return self._evaluate(env, x)
        if len(self._known) > _REMEMBERED:
            self._known = self._thinned()
        keys, known = _packed(x), self._known
        if new := [i for i, key in enumerate(keys) if key not in known]:
            known.update(zip([keys[i] for i in new], _packed(self._evaluate(env, x[new])), strict=True))
        return _unpacked([known[key] for key in keys])

    def _turn_to(self, env: Env) -> None:
        if env is self._env:
            return
        if self._env is not None and self._known:
            x, values = self._best()
            if len(x):
                f = (values - values.min(axis=0)) / (np.ptp(values, axis=0) + 1e-300)
                self._before = self._env, x[_spread(f[:, :-1].copy(), int(f[:, 0].argmin()))]
        self._env, self._known, self._last = env, {}, (None, np.empty(0))

    def _thinned(self) -> dict[bytes, bytes]:
        return dict(zip(*map(_packed, self._best()), strict=True)) if self._known else {}

    def _best(self) -> tuple[np.ndarray, np.ndarray]:
        """The feasible, non-dominated points among those last scored, and their values."""
        x, values = _unpacked(self._known), _unpacked(self._known.values())
        rows = np.flatnonzero((values[:, -1] <= 0) & np.isfinite(values).all(axis=1))[-_REMEMBERED // 2 :]
        rows = rows[moocore.is_nondominated(values[rows, :-1])] if rows.size else rows
        return x[rows], values[rows]


def _packed(rows: np.ndarray) -> list[bytes]:
    return list(np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel().tolist())


def _unpacked(rows: Collection[bytes]) -> np.ndarray:
    return np.frombuffer(b"".join(rows)).reshape(len(rows), -1)


@njit(cache=True, nogil=True)
def _spread(f: np.ndarray, first: int) -> np.ndarray:
    """Rows, each the farthest from those before it, so that however few are taken they cover the front."""
    rows, gap = np.empty(min(_CARRIED, len(f)), np.int64), np.full(len(f), np.inf)
    for n in range(len(rows)):
        last = rows[n] = first if n == 0 else gap.argmax()
        for i in range(len(f)):
            distance = 0.0
            for k in range(f.shape[1]):
                distance += abs(f[i, k] - f[last, k])
            gap[i] = min(gap[i], distance)
    return rows
