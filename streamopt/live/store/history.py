"""A loop's recent past, for those who see the service only through MQTT."""

import json
import math
import time
from collections import deque
from collections.abc import Iterator
from itertools import islice

from streamopt.live.intake.types import Sample
from streamopt.live.mqtt.encoding import encode
from streamopt.live.publisher import SEARCH_EVENTS, SEARCH_KEPT, search_row
from streamopt.live.store.database import Message, Store

SAMPLES, EVENTS, AUDITS = 1000, 40, 20  # how many of each are kept
LONGEST_TEXT = 400
UNLISTED = ("response_shares", "no_change")  # events that are kept under `search` alone
BATCH = 10  # samples that are worth a message before the longer pause is over
# Seconds of wall time between messages: when there is reason to hurry, and otherwise.
TREND_PAUSES, HISTORY_PAUSES = (1.0, 3.0), (2.0, 20.0)


class History:
    """Gathers samples, events and audit rows, beginning with those in the store, and rations their publication.

    `settings` go into each `history`, so that its gains can be read in their form while the loop is offline.
    """

    def __init__(self, store: Store, loop: str, **settings: Message) -> None:
        self._settings: Message = settings
        self._samples: deque[str] = deque(maxlen=SAMPLES)  # as JSON, since each is sent about fifty times
        self._events: deque[Message] = deque(maxlen=EVENTS)
        self._audit: deque[Message] = deque(maxlen=AUDITS)
        self._search: deque[Message] = deque(maxlen=SEARCH_KEPT)
        self._trend_at = self._history_at = -math.inf
        self._unsent = 0
        self._changed = self._urgent = True
        for _, body in _latest(store, loop, "inputs", "kind = 'sample' ORDER BY n", SAMPLES):
            self._samples.append(_row(*json.loads(body)[:4]))
        for wall, body in _latest(store, loop, "events", f"kind NOT IN {UNLISTED} ORDER BY rowid", EVENTS):
            self._events.append(_brief({"wall": wall} | json.loads(body)))
        for wall, body in _latest(store, loop, "events", f"kind IN {SEARCH_EVENTS} ORDER BY rowid", SEARCH_KEPT):
            self._search.append(search_row({"wall": wall} | json.loads(body)))
        query = "SELECT kind, body, wall FROM audit WHERE loop = ? ORDER BY rowid DESC LIMIT ?"
        for kind, body, wall in store.db.execute(query, [loop, AUDITS]).fetchall()[::-1]:
            self.add_audit(kind, json.loads(body), wall)

    def add_sample(self, sample: Sample) -> None:
        self._samples.append(_row(sample.t, sample.sp, sample.pv, sample.op))
        self._unsent, self._changed = self._unsent + 1, True

    def add_event(self, event: Message) -> None:
        if event["kind"] not in UNLISTED:
            self._events.append(_brief(event))
        if event["kind"] in SEARCH_EVENTS:
            self._search.append(search_row(event))
        self._changed = True

    def add_audit(self, kind: str, row: Message, wall: float | None = None) -> None:
        brief = {key: row.get(key) for key in ("t", "gains", "reason")}
        brief |= {key: row[key] for key in ("in_form", "name", "note") if key in row}
        self._audit.append({"wall": time.time() if wall is None else wall, "kind": kind, **brief})
        self._changed = self._urgent = True

    def due(self, now: float) -> Iterator[tuple[str, str]]:
        """The leaves and JSON payloads to publish at `now`, in monotonic seconds."""
        if self._unsent and now - self._trend_at >= TREND_PAUSES[self._unsent < BATCH]:
            fresh = list(islice(reversed(self._samples), self._unsent))[::-1]
            self._trend_at, self._unsent = now, 0
            yield "trend", f'{{"v":1,"samples":[{",".join(fresh)}]}}'
        if self._changed and now - self._history_at >= HISTORY_PAUSES[not self._urgent]:
            self._history_at, self._changed, self._urgent = now, False, False
            samples = ",".join(self._samples)
            rows = {"events": list(self._events), "audit": list(self._audit), "search": list(self._search)}
            yield "history", f'{{"v":1,"samples":[{samples}],{encode(rows | self._settings)[1:]}'


def _brief(event: Message) -> Message:
    kept = {key: event[key] for key in ("t", "wall", "kind", "command") if key in event}
    return kept | {"text": event["text"][:LONGEST_TEXT]}


def _row(t: float, *readings: float | None) -> str:
    rounded = ",".join([f"{x:.7g}" if x is not None and math.isfinite(x) else "null" for x in readings])
    return f"[{float(t)!r},{rounded}]"


def _latest(store: Store, loop: str, table: str, choice: str, count: int) -> list[tuple[float, str]]:
    """The last rows of a loop's sessions with their Unix times, oldest first."""
    rows: list[tuple[float, str]] = []
    for (session,) in store.db.execute("SELECT id FROM sessions WHERE loop = ? ORDER BY id DESC", [loop]).fetchall():
        query = f"SELECT wall, body FROM {table} WHERE session = ? AND {choice} DESC LIMIT ?"
        rows += store.db.execute(query, [session, count - len(rows)])
        if len(rows) == count:
            break
    return rows[::-1]
