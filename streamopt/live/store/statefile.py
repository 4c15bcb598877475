"""The file in a state folder: its layout, its lock, and the checks that it passes before use."""

import errno
import os
import sqlite3
import tempfile
from contextlib import ExitStack
from pathlib import Path

from streamopt.errors import InputError

FILE = "streamopt.db"
VERSION = 2
APPLICATION = 0x5354524D  # "STRM", in the file's header
CHECKED_WHOLE = 100_000_000  # bytes: of a larger file, the check at each start leaves out the recording
_NO_ACCESS = (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_READONLY)
_REMEDIES = {
    errno.ENOSPC: "Free some space on its disk.",
    errno.EDQUOT: "Free some space, or raise the quota.",
    errno.EFBIG: "Raise the limit on the size of files.",
    errno.EROFS: "Copy the folder to a writable disk, and give that to --state.",
    errno.EACCES: "Give this user access to the folder and its files, or use a copy of your own.",
}

# `progress` changes with each sample, so it is kept apart from the long rows. `t` is the loop's last sample time.
_SINCE_FORMAT_1 = """
CREATE TABLE progress (session INTEGER PRIMARY KEY, handled INTEGER NOT NULL, t REAL);
CREATE INDEX sessions_by_loop ON sessions (loop);
"""
_PROGRESS_IN_FORMAT_1 = "SELECT id AS session, handled, t FROM sessions LEFT JOIN loops ON name = loop"

# `wall` is Unix time. `n` counts a session's inputs from 1; beside an event, it is the input that caused it.
SCHEMA = f"""
BEGIN;
CREATE TABLE loops (name TEXT PRIMARY KEY, snapshot TEXT);
CREATE TABLE sessions (
    id INTEGER PRIMARY KEY AUTOINCREMENT, loop TEXT NOT NULL, wall REAL NOT NULL, release TEXT NOT NULL,
    loop_file TEXT NOT NULL, snapshot TEXT);
{_SINCE_FORMAT_1}
CREATE TABLE inputs (session INTEGER, n INTEGER, wall REAL, kind TEXT, body TEXT, skipped INTEGER DEFAULT 0);
CREATE UNIQUE INDEX inputs_in_order ON inputs (session, n);
CREATE TABLE events (session INTEGER, n INTEGER, wall REAL, kind TEXT, body TEXT);
CREATE INDEX events_in_order ON events (session);
CREATE TABLE audit (loop TEXT, wall REAL, kind TEXT, body TEXT);
CREATE INDEX audit_by_loop ON audit (loop, kind);
CREATE VIEW models AS SELECT session, wall, json_extract(body, '$.model') AS model
    FROM events WHERE kind = 'model_accepted';
PRAGMA application_id = {APPLICATION};
PRAGMA user_version = {VERSION};
COMMIT;
"""
_FROM_FORMAT_1 = f"""
BEGIN;
{_SINCE_FORMAT_1}
INSERT INTO progress {_PROGRESS_IN_FORMAT_1};
PRAGMA user_version = {VERSION};
COMMIT;
"""


def bring_up_to_date(db: sqlite3.Connection) -> None:
    """Lay out a new file, or convert one of an earlier format, in one transaction."""
    if (found := db.execute("PRAGMA user_version").fetchone()[0]) < VERSION:
        db.executescript(_FROM_FORMAT_1 if found else SCHEMA)


def lock(db: sqlite3.Connection, folder: Path) -> None:
    """SQLite's lock works on every platform, and ends with the process."""
    try:
        db.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise InputError(f"Another streamopt is using {folder}. Stop it, or give this one its own --state.") from None


def read_only(folder: Path) -> sqlite3.Connection:
    """A checked connection, which needs neither free space nor the right to write."""
    with ExitStack() as on_failure:
        try:
            db = _connect(folder / FILE)
            on_failure.callback(db.close)
            owner, found, tables = (
                db.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("application_id", "user_version", "schema_version")
            )
            large = owner == APPLICATION and found <= VERSION and (folder / FILE).stat().st_size > CHECKED_WHOLE
            parts = ("loops", "sessions", "audit") if large else ("1",)  # a number is the most faults to report
            faults = {db.execute(f"PRAGMA quick_check({part})").fetchone()[0] for part in parts} - {"ok"}
        except (OSError, sqlite3.Error) as error:
            raise unreadable(folder, error) from None
        if owner != APPLICATION and (tables or found):
            raise _damaged(folder, "it belongs to another program")
        if found > VERSION:
            raise InputError(
                f"{folder / FILE} has format {found}, from a newer streamopt; this one reads {VERSION}. "
                "Upgrade, or use another folder. The file was not changed."
            )
        if faults:
            raise _damaged(folder, " ".join(min(faults).split())[:200])
        if found == 1:
            db.executescript(f"PRAGMA temp_store = MEMORY; CREATE TEMP VIEW progress AS {_PROGRESS_IN_FORMAT_1}")
        on_failure.pop_all()
    return db


def _connect(file: Path) -> sqlite3.Connection:
    def opened(options: str, first: str = "") -> sqlite3.Connection:
        db = sqlite3.connect(f"{file.resolve().as_uri()}?mode=ro&{options}", uri=True)
        try:
            db.executescript(f"{first}; PRAGMA schema_version")
        except sqlite3.Error:
            db.close()
            raise
        return db

    try:
        file.stat()  # from Python 3.14, `is_file` takes a folder that may not be read for an empty one
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"There is no {FILE} in {file.parent}. Give the folder that `streamopt run --state` was given."
        ) from None
    if not Path(f"{file}-wal").exists():
        return opened("immutable=1")  # or SQLite would make a log
    try:
        return opened("")
    except sqlite3.Error as error:
        if _code(error) not in _NO_ACCESS:
            raise
    # The log's index cannot be written, so it is built in memory. Without an index, no service has the file open.
    if Path(f"{file}-shm").exists():
        return opened("readonly_shm=1")
    return opened(f"vfs={'win32' if os.name == 'nt' else 'unix'}-none", "PRAGMA locking_mode = EXCLUSIVE")


def _code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def unreadable(folder: Path, error: Exception) -> InputError:
    """Only a fault in the file's content calls for a backup."""
    if _code(error) == sqlite3.SQLITE_BUSY:
        return InputError(f"Another program has locked {folder / FILE}. Close it, and try again.")
    if isinstance(error, OSError) or _code(error) in _NO_ACCESS:
        return InputError(f"Cannot read the state in {folder}: {_obstacle(folder, error, 'rb')}")
    return _damaged(folder, error)


def unwritable(folder: Path, error: Exception) -> InputError:
    if _code(error) in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_CORRUPT):
        return unreadable(folder, error)
    return InputError(f"Cannot keep state in {folder}: {_obstacle(folder, error, 'r+b')}")


def _obstacle(folder: Path, error: Exception, mode: str) -> str:
    """The cause and its remedy. SQLite says little more than "disk I/O error", so the system is asked."""
    try:
        if isinstance(error, OSError):
            raise error
        for file in sorted(folder.glob(f"{FILE}*")):
            if not os.access(file, os.R_OK if mode == "rb" else os.W_OK):  # to close it again would drop our locks
                file.open(mode).close()
        if mode != "rb":
            with tempfile.TemporaryFile(dir=folder) as probe:
                probe.write(bytes(200_000))
    except OSError as found:
        own = Path(found.filename or "").name
        cause = f"{found.strerror} for {own}" if own.startswith(FILE) else found.strerror
        return f"{cause}. {_REMEDIES.get(found.errno or 0, 'Check the path and the disk, or use another folder.')}"
    return f"{error}. Check the disk's space, permissions and health."


def _damaged(folder: Path, cause: object) -> InputError:
    return InputError(
        f"{folder / FILE} cannot be read as streamopt's state ({cause}). "
        "Restore a backup, or use another folder. The file was not changed."
    )
