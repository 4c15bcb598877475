"""How large a log may be. Within these limits, reading takes less than 2 GB."""

from streamopt.errors import InputError

MAX_BYTES = 100_000_000
MAX_ROWS = 2_000_000
MAX_CELLS = 10_000_000
MAX_COLUMNS = 2_000


def check_size(*, size: int = 0, rows: int = 0, cells: int = 0, columns: int = 0) -> None:
    for count, limit, text in (
        (size, MAX_BYTES, f"{MAX_BYTES / 1e6:g} MB, unpacked"),
        (rows, MAX_ROWS, f"{MAX_ROWS:,} rows"),
        (cells, MAX_CELLS, f"{MAX_CELLS:,} cells"),
        (columns, MAX_COLUMNS, f"{MAX_COLUMNS:,} columns"),
    ):
        if count > limit:
            raise InputError(f"The log is over the limit of {text}. Keep only one loop, and the time around its test.")
