"""The latest rows of a stream."""

from array import array
from collections.abc import Sequence

import numpy as np


class Ring:
    """Keeps `size` rows of `width` numbers, and takes memory only as they come. Rows are numbered from the first."""

    def __init__(self, size: int, width: int) -> None:
        self._size, self._width, self._values = size, width, array("d")
        self.count = 0

    def add(self, row: Sequence[float]) -> None:
        at = self.count % self._size * self._width
        self._values[at : at + self._width] = array("d", row)
        self.count += 1

    def value(self, row: int, column: int) -> float:
        return self._values[row % self._size * self._width + column]

    def rows(self, start: int = 0, end: int | None = None) -> np.ndarray:
        """A copy of those that are still kept."""
        numbers = np.arange(max(start, self.count - self._size), self.count if end is None else end)
        return np.frombuffer(self._values).reshape(-1, self._width).take(numbers % self._size, axis=0)
