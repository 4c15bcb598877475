"""A loop's recent past, for those who see the service only through MQTT."""

import json
import math
import time
from collections import deque
from collections.abc import Iterator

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
LONGEST_TREND_PAUSE = 10.0


class History:
    """Gathers samples, events and audit rows, beginning with those in the store, and rations their publication.

    `settings` go into each `history`, so that its gains can be read in their form while the loop is offline.
    """

    def __init__(self, store: Store, loop: str, **settings: Message) -> None:
        self._settings: Message = settings
        self._unsent: deque[Sample] = deque(maxlen=SAMPLES)
        self._events: deque[Message] = deque(maxlen=EVENTS)
        self._audit: deque[Message] = deque(maxlen=AUDITS)
        self._search: deque[Message] = deque(maxlen=SEARCH_KEPT)
        self._trend_at = self._history_at = -math.inf
        self._changed = self._urgent = True
        stored = _latest(store, loop, "inputs", "kind = 'sample' ORDER BY n", SAMPLES)
        self._rows = ",".join(_row(*json.loads(body)[:4]) for _, body in stored)  # one text takes the least memory
        for wall, body in _latest(store, loop, "events", f"kind NOT IN {UNLISTED} ORDER BY rowid", EVENTS):
            self._events.append(_brief({"wall": wall} | json.loads(body)))
        for wall, body in _latest(store, loop, "events", f"kind IN {SEARCH_EVENTS} ORDER BY rowid", SEARCH_KEPT):
            self._search.append(search_row({"wall": wall} | json.loads(body)))
        query = "SELECT kind, body, wall FROM audit WHERE loop = ? ORDER BY rowid DESC LIMIT ?"
        for kind, body, wall in store.db.execute(query, [loop, AUDITS]).fetchall()[::-1]:
            self.add_audit(kind, json.loads(body), wall)

    def add_sample(self, sample: Sample) -> None:
        self._unsent.append(sample)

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

    def due(self, now: float, pace: float = 1.0) -> Iterator[tuple[str, str]]:
        """The leaves and JSON payloads to publish at `now`, in monotonic seconds. `pace` lengthens the pauses."""
        pause = min(pace * TREND_PAUSES[len(self._unsent) < BATCH], LONGEST_TREND_PAUSE)
        history_due = now - self._history_at >= pace * HISTORY_PAUSES[not self._urgent]
        if self._unsent and (history_due or now - self._trend_at >= pause):
            fresh = ",".join([_row(*sample[:4]) for sample in self._unsent])
            self._unsent.clear()
            self._rows, self._trend_at, self._changed = f"{self._rows},{fresh}".removeprefix(","), now, True
            yield "trend", f'{{"v":1,"samples":[{fresh}]}}'
        if self._changed and history_due:
            self._history_at, self._changed, self._urgent = now, False, False
            if len(parts := self._rows.rsplit("],", SAMPLES)) > SAMPLES:
                self._rows = self._rows[len(parts[0]) + 2 :]
            rows = {"events": list(self._events), "audit": list(self._audit), "search": list(self._search)}
            yield "history", f'{{"v":1,"samples":[{self._rows}],{encode(rows | self._settings)[1:]}'


def _brief(event: Message) -> Message:
    kept = {key: event[key] for key in ("t", "wall", "kind", "command") if key in event}
    return kept | {"text": event["text"][:LONGEST_TEXT]}


def _row(t: float, sp: float | None, pv: float | None, op: float | None) -> str:
    if sp is not None and pv is not None and op is not None and math.isfinite(sp + pv + op):
        return f"[{float(t)!r},{sp:.7g},{pv:.7g},{op:.7g}]"
    rounded = ",".join([f"{x:.7g}" if x is not None and math.isfinite(x) else "null" for x in (sp, pv, op)])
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
