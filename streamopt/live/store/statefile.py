"""The file in a state folder: its layout, its lock, and the checks that it passes before use."""

import sqlite3
from contextlib import ExitStack
from pathlib import Path

from streamopt.errors import InputError

FILE = "streamopt.db"
VERSION = 1
APPLICATION = 0x5354524D  # "STRM", in the file's header
CHECKED_WHOLE = 100_000_000  # bytes: of a larger file, the check at each start leaves out the recording

# `wall` is Unix time. `n` counts a session's inputs from 1; beside an event, it is the input that caused it.
SCHEMA = f"""
BEGIN;
CREATE TABLE loops (name TEXT PRIMARY KEY, snapshot TEXT, t REAL);
CREATE TABLE sessions (
    id INTEGER PRIMARY KEY AUTOINCREMENT, loop TEXT NOT NULL, wall REAL NOT NULL, release TEXT NOT NULL,
    loop_file TEXT NOT NULL, snapshot TEXT, handled INTEGER NOT NULL DEFAULT 0);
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


def lock(db: sqlite3.Connection, folder: Path) -> None:
    """SQLite's lock works on every platform, and ends with the process."""
    try:
        db.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise InputError(f"Another streamopt is using {folder}. Stop it, or give this one its own --state.") from None


def read_only(folder: Path) -> sqlite3.Connection:
    """A checked connection. Without a log beside the file it is opened as immutable, or SQLite would make one."""
    options = "mode=ro" if (folder / f"{FILE}-wal").exists() else "immutable=1"
    with ExitStack() as on_failure:
        try:
            db = sqlite3.connect(f"{(folder / FILE).resolve().as_uri()}?{options}", uri=True)
            on_failure.callback(db.close)
            owner, found, tables = (
                db.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("application_id", "user_version", "schema_version")
            )
            large = (owner, found) == (APPLICATION, VERSION) and (folder / FILE).stat().st_size > CHECKED_WHOLE
            parts = ("loops", "sessions", "audit") if large else ("1",)  # a number is the most faults to report
            faults = {db.execute(f"PRAGMA quick_check({part})").fetchone()[0] for part in parts} - {"ok"}
        except sqlite3.Error as error:
            raise damaged(folder, error) from None
        if owner != APPLICATION and (tables or found):
            raise damaged(folder, "it belongs to another program")
        if found > VERSION:
            raise InputError(
                f"{folder / FILE} has format {found}, from a newer streamopt; this one reads {VERSION}. "
                "Upgrade, or use another folder. The file was not changed."
            )
        if faults:
            raise damaged(folder, " ".join(min(faults).split())[:200])
        on_failure.pop_all()
    return db


def damaged(folder: Path, cause: object) -> InputError:
    return InputError(
        f"{folder / FILE} cannot be read as streamopt's state ({cause}). "
        "Restore a backup, or use another folder. The file was not changed."
    )
