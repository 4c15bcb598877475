"""What every container and layout is turned into: named columns of text cells."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from streamopt.errors import InputError
from streamopt.tuning.logs.limits import check_size

TEXT = np.dtypes.StringDType()


@dataclass(eq=False)
class Column:
    """`cells` are those that are not empty, and `rows` says where in the table each is."""

    name: str
    cells: np.ndarray
    rows: np.ndarray
    aliases: tuple[str, ...] = ()  # its cells in other header rows, or what a firmware means by the name
    full_scale: float | None = None

    @classmethod
    def of(cls, name: str, cells: np.ndarray, aliases: tuple[str, ...] = ()) -> "Column":
        rows = np.flatnonzero(cells != "")
        return cls(name, cells[rows], rows, aliases)

    def sample(self) -> list[str]:
        return self.cells[:: len(self.cells) // 60 + 1].tolist()

    def mostly(self, test: Callable[[str], object]) -> bool:
        sample = self.sample()
        return 2 * sum(bool(test(cell)) for cell in sample) > len(sample)

    def spread(self, length: int) -> np.ndarray:
        """A cell for each of a table's rows."""
        cells = np.zeros(length, TEXT)
        cells[self.rows] = self.cells
        return cells


@dataclass(eq=False)
class Table:
    columns: list[Column]
    lines: np.ndarray  # each row's line in the file
    decimal: str | None = None  # the decimal mark, if the user gave it
    shown: str | None = "."  # the decimal mark, if the format or the first rows show it
    delimiter: str = ""
    tags: list[np.ndarray] = field(default_factory=list)  # each tag's rows, if a row holds only one tag

    def label(self, k: int) -> str:
        return f"column {k + 1} {self.columns[k].name!r}" if self.columns[k].name else f"column {k + 1}"

    def listing(self) -> str:
        return ", ".join(f"{k + 1} {x.name or ''.join(x.cells[:1])!r}" for k, x in enumerate(self.columns[:60]))

    def complaint(self, k: int, cell: int, problem: str) -> InputError:
        column = self.columns[k]
        line = self.lines[column.rows[cell]]
        return InputError(f"Line {line}, {self.label(k)}: {column.cells[cell][:80]!r} {problem}")


def from_records(records: Iterable[tuple[int, dict[str, str]]]) -> Table:
    """Numbered lines of named values. Lines in succession share a row until a name comes again."""
    lines: list[int] = []
    parts: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    seen: set[str] = set()
    counts: Counter[str] = Counter()
    records = iter(records)
    while chunk := list(islice(records, 5000)):
        found: dict[str, dict[int, str]] = {}
        for line, record in chunk:
            if not lines or not seen.isdisjoint(record):
                lines.append(line)
                seen.clear()
            seen.update(record)
            for name, cell in record.items():
                if cell:
                    found.setdefault(name, {})[len(lines) - 1] = cell
        for name, cells in found.items():
            parts.setdefault(name, []).append((np.array(list(cells.values()), TEXT), np.array(list(cells))))
            counts[name] += len(cells)
        check_size(rows=len(lines), cells=counts.total(), columns=len(parts))
    columns = [
        Column(name, np.concatenate([x[0] for x in part]), np.concatenate([x[1] for x in part]))
        for name, part in parts.items()
        if counts[name] > 1
    ]
    return Table(columns, np.array(lines))
