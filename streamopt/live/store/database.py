"""The state folder: one SQLite file with each loop's inputs, events, audit trail and latest snapshot."""

import json
import math
import sqlite3
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from streamopt.errors import StreamoptError
from streamopt.live.intake.types import Command, Input, Interruption, Rejected, Sample, Silence
from streamopt.live.mqtt.encoding import encode
from streamopt.live.store.statefile import APPLICATION, FILE, bring_up_to_date, lock, read_only, unreadable, unwritable
from streamopt.tuning.model import Model
from streamopt.tuning.preference import Preference

__all__ = ["FILE", "Message", "Recorder", "Session", "Store", "StoreError", "reading", "writing"]

Message = dict[str, Any]

PRUNE_ROWS = 500  # deleted at a time, so that the event loop is not held up
RELEASE = version("streamopt")
_LAST_SESSION = "(SELECT max(id) FROM sessions WHERE loop = ?)"


class StoreError(StreamoptError):
    """A write failed, and nothing of it was kept."""


@dataclass(frozen=True)
class Session:
    """One unbroken run of a supervisor, which started from `snapshot` and finished the inputs up to `handled`."""

    id: int
    loop: str
    wall: float
    release: str
    loop_file: str
    snapshot: Message | None
    handled: int


class Store:
    """The queries on an open state file. Get one from `writing` or `reading`."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db

    @contextmanager
    def transaction(self, *, durable: bool = False) -> Iterator[sqlite3.Connection]:
        """Any commit outlives the process. A `durable` one outlives a power cut as well."""
        try:
            self.db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            with self.db:
                yield self.db
        except sqlite3.Error as error:
            raise StoreError(f"Cannot write the state ({error}). Check the disk's space and permissions.") from error

    def commit(self, recorders: list["Recorder"]) -> None:
        """Write what many recorders have gathered, in one transaction."""
        if recorders:
            with self.transaction() as db:
                Recorder.write(db, recorders)
            for recorder in recorders:
                recorder.written()

    @contextmanager
    def checkpointer(self) -> Iterator[Callable[[], Future[None]]]:
        """Gives a function that moves the log into the file on a thread, so that no commit waits for the disk."""
        file = self.db.execute("PRAGMA database_list").fetchone()[2]

        def checkpoint() -> None:
            with suppress(sqlite3.Error):  # the loops report a store that cannot be written
                db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

        self.db.execute("PRAGMA wal_autocheckpoint = 10000")  # pages; for when commits leave the thread no pause
        with closing(sqlite3.connect(file, check_same_thread=False)) as db, ThreadPoolExecutor(1) as thread:
            yield lambda: thread.submit(checkpoint)

    def latest(self, loop: str) -> tuple[Message | None, float | None]:
        """A loop's last snapshot, and the time of its last sample."""
        (snapshot,) = self.db.execute("SELECT snapshot FROM loops WHERE name = ?", [loop]).fetchone() or (None,)
        return snapshot and json.loads(snapshot), self.last_time(loop)

    def last_time(self, loop: str) -> float | None:
        query = f"SELECT t FROM progress WHERE session = {_LAST_SESSION}"
        return next((t for (t,) in self.db.execute(query, [loop])), None)

    def last_sent(self, loop: str) -> Message:
        """The last `sent` row of the audit trail; empty if there is none."""
        query = "SELECT body FROM audit WHERE loop = ? AND kind = 'sent' ORDER BY rowid DESC LIMIT 1"
        return next((json.loads(body) for (body,) in self.db.execute(query, [loop])), {})

    def unhandled_commands(self, loop: str) -> list[Input]:
        """The commands that were still waiting when the loop's last session ended."""
        rows = self.db.execute(
            f"""SELECT kind, body FROM progress JOIN inputs USING (session)
            WHERE session = {_LAST_SESSION} AND n > handled AND kind = 'command'""",
            [loop],
        )
        return [_decode(*row) for row in rows]

    def sessions(self) -> list[Session]:
        rows = self.db.execute(
            """SELECT id, loop, wall, release, loop_file, snapshot, progress.handled
            FROM sessions JOIN progress ON session = id ORDER BY id"""
        )
        return [Session(i, loop, wall, by, text, s and json.loads(s), n) for i, loop, wall, by, text, s, n in rows]

    def inputs(self, session: int) -> Iterator[tuple[int, Input]]:
        """The numbered inputs that were queued for the supervisor, in order."""
        query = "SELECT n, kind, body FROM inputs WHERE session = ? AND NOT skipped ORDER BY n"
        return ((n, _decode(kind, body)) for n, kind, body in self.db.execute(query, [session]))

    def interruptions(self, session: int) -> Iterator[Interruption]:
        """The commands that were handled ahead of their turn, in order. They are not among the `inputs`."""
        query = "SELECT body FROM inputs WHERE session = ? AND kind = 'interruption' ORDER BY n"
        for (body,) in self.db.execute(query, [session]):
            job, command, *passed = json.loads(body)
            yield Interruption(job, Command(**json.loads(command)), tuple(_decode(*row) for row in passed))

    def is_cut(self, session: Session) -> bool:
        """Whether retention has taken some of what the session handled."""
        query = "SELECT count(*) FROM inputs WHERE session = ? AND n <= ?"
        return bool(self.db.execute(query, [session.id, session.handled]).fetchone()[0] < session.handled)

    def events(self, session: int) -> list[tuple[int, Message]]:
        rows = self.db.execute("SELECT n, body FROM events WHERE session = ? ORDER BY rowid", [session])
        return [(n, json.loads(body)) for n, body in rows]

    def audit(self) -> list[Message]:
        """Every change of gains, oldest first."""
        rows = self.db.execute("SELECT loop, wall, kind, body FROM audit ORDER BY rowid")
        return [{"loop": loop, "wall": wall, "kind": kind, **json.loads(body)} for loop, wall, kind, body in rows]

    def prune(self, before: float) -> bool:
        """Delete some inputs, events and ended sessions from before a Unix time. True if more may be left."""
        with self.transaction() as db:
            for table in ("inputs", "events"):  # inputs first, so that a session never loses only its events
                oldest = f"SELECT rowid FROM {table} ORDER BY rowid LIMIT {PRUNE_ROWS}"
                deleted = db.execute(f"DELETE FROM {table} WHERE rowid IN ({oldest}) AND wall < ?", [before])
                if deleted.rowcount == PRUNE_ROWS:
                    return True
            db.execute(
                """DELETE FROM sessions WHERE wall < ? AND id NOT IN (SELECT max(id) FROM sessions GROUP BY loop)
                AND NOT EXISTS (SELECT 1 FROM inputs WHERE session = id)
                AND NOT EXISTS (SELECT 1 FROM events WHERE session = id)""",
                [before],
            )
            db.execute("DELETE FROM progress WHERE session NOT IN (SELECT id FROM sessions)")
        return False


class Recorder:
    """Writes a new session. Inputs gather in memory until the next `commit`, which writes all or nothing.

    The owner keeps `handled` at the number of the last input that the supervisor has finished. An `inherited`
    snapshot replaces the stored one.
    """

    def __init__(self, store: Store, loop: str, loop_file: str, inherited: Message | None = None) -> None:
        self._store, self._loop = store, loop
        self.snapshot, self._t = store.latest(loop)
        self.snapshot = inherited or self.snapshot
        self.count = self.handled = self._committed = 0
        self._inputs: list[tuple[int, int, float, str, str]] = []
        self._skipped: list[tuple[str | None, str | None, int, int]] = []  # with a new kind and body, if any
        with store.transaction() as db:
            db.execute("INSERT OR IGNORE INTO loops (name) VALUES (?)", [loop])
            if inherited:
                db.execute("UPDATE loops SET snapshot = ? WHERE name = ?", [encode(inherited), loop])
            self._id: int = db.execute(
                """INSERT INTO sessions (loop, wall, release, loop_file, snapshot)
                SELECT name, ?, ?, ?, snapshot FROM loops WHERE name = ?""",
                [time.time(), RELEASE, loop_file, loop],
            ).lastrowid  # type: ignore[assignment]
            db.execute("INSERT INTO progress VALUES (?, 0, ?)", [self._id, self._t])

    @property
    def unwritten(self) -> int:
        return len(self._inputs)

    @property
    def behind(self) -> bool:
        return bool(self._inputs or self._skipped or self.handled > self._committed)

    def add(self, item: Input) -> int:
        """Returns the input's number."""
        self._inputs.append((self._id, self.count + 1, time.time(), *_encode(item)))
        self.count += 1
        if isinstance(item, Sample):
            self._t = item.t
        return self.count

    def skip(self, n: int) -> None:
        """Note that the supervisor will never see this input."""
        self._skipped.append((None, None, self._id, n))

    def interrupt(self, n: int, interruption: Interruption) -> None:
        """Note that this command is handled ahead of its turn."""
        job, command, passed = interruption
        self._skipped.append(("interruption", encode([job, _encode(command)[1], *map(_encode, passed)]), self._id, n))

    def commit(
        self,
        *,
        snapshot: Message | None = None,
        event: tuple[int, Message] | None = None,
        audit: tuple[str, Message] | None = None,
    ) -> None:
        """`event` comes with the number of its input, and `audit` with its kind. A `sent` row is durable at once."""
        if not (self.behind or snapshot or event or audit):
            return
        now = time.time()
        with self._store.transaction(durable=bool(audit and audit[0] == "sent")) as db:
            self.write(db, [self])
            if snapshot:
                db.execute("UPDATE loops SET snapshot = ? WHERE name = ?", [encode(snapshot), self._loop])
            if event:
                n, body = event
                db.execute("INSERT INTO events VALUES (?, ?, ?, ?, ?)", [self._id, n, now, body["kind"], encode(body)])
            if audit:
                db.execute("INSERT INTO audit VALUES (?, ?, ?, ?)", [self._loop, now, audit[0], encode(audit[1])])
        self.written()

    @staticmethod
    def write(db: sqlite3.Connection, recorders: list["Recorder"]) -> None:
        """Add what they have gathered to a transaction. Call `written` on each once that is committed."""
        inputs = [row for each in recorders for row in each._inputs]
        db.executemany("INSERT INTO inputs VALUES (?, ?, ?, ?, ?, 0)", inputs)
        if skipped := [row for each in recorders for row in each._skipped]:
            change = "skipped = 1, kind = coalesce(?, kind), body = coalesce(?, body)"
            db.executemany(f"UPDATE inputs SET {change} WHERE session = ? AND n = ?", skipped)
        progress = [(each.handled, each._t, each._id) for each in recorders if each.behind]
        db.executemany("UPDATE progress SET handled = ?, t = ? WHERE session = ?", progress)

    def written(self) -> None:
        self._inputs, self._skipped, self._committed = [], [], self.handled


@contextmanager
def writing(folder: Path | None) -> Iterator[Store]:
    """Open a state folder for this process alone, making it if need be. With None, the store is in memory."""
    with ExitStack() as opened:
        try:
            if folder:
                folder.mkdir(parents=True, exist_ok=True)
                lock(opened.enter_context(closing(sqlite3.connect(folder / "lock", timeout=0))), folder)
                if (folder / FILE).exists():
                    read_only(folder).close()
            db = opened.enter_context(closing(sqlite3.connect(folder / FILE if folder else ":memory:", timeout=0.2)))
            db.execute("PRAGMA journal_mode = WAL")  # each time, since a copy made by VACUUM INTO has lost it
            bring_up_to_date(db)
            db.execute("PRAGMA journal_size_limit = 16000000")
            db.execute(f"PRAGMA application_id = {APPLICATION}")  # a write, to find out now if none is possible
        except (OSError, sqlite3.Error) as error:
            raise unwritable(folder or Path(), error) from None
        try:
            yield Store(db)
        except sqlite3.DatabaseError as error:
            raise unreadable(folder or Path(), error) from None


@contextmanager
def reading(folder: Path) -> Iterator[Store]:
    """A fixed view of a state folder, which a service may be writing meanwhile."""
    folder = folder.parent if folder.name == FILE else folder
    with closing(read_only(folder)) as db:
        try:
            db.execute("BEGIN")
            yield Store(db)
        except (sqlite3.Error, json.JSONDecodeError) as error:
            raise unreadable(folder, error) from None


def _encode(item: Input) -> tuple[str, str]:
    match item:
        case Sample() if math.isfinite(item.sp + item.pv + item.op):
            return "sample", encode(item[:])
        case Sample():
            return "sample", encode([item.t, *(x if math.isfinite(x) else None for x in item[1:4]), *item[4:]])
        case Model():
            return "model", encode([item.num, item.den, item.delay])
        case Preference():
            return "preference", encode(item.as_message())
        case Command():
            return "command", item.model_dump_json(exclude_unset=True)
    return "rejected" if isinstance(item, Rejected) else "silence", encode(item[:1])


def _decode(kind: str, body: str) -> Input:
    fields = json.loads(body)
    if kind == "sample":
        t, sp, pv, op = (math.nan if x is None else x for x in fields[:4])
        return Sample(t, sp, pv, op, fields[4] and tuple(fields[4]), *fields[5:])
    if kind in ("command", "preference"):
        return (Command if kind == "command" else Preference)(**fields)
    return {"model": Model, "rejected": Rejected, "silence": Silence}[kind](*fields)
