"""Times as the viewer's own clock shows them."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
import streamlit as st
from numpy.typing import ArrayLike

from .feed import History

FAST = 1.5  # a loop's clock that runs this many times as fast as the wall's is a simulation's
APART = 10.0  # seconds between the events that set a fast clock; each is a little late, which would warp it
_LATEST = 9e9  # Unix seconds; pandas holds little more


def zone() -> tzinfo:
    with suppress(ZoneInfoNotFoundError, ValueError, OSError):
        return ZoneInfo(st.context.timezone or "")
    offset = st.context.timezone_offset
    return timezone(-timedelta(minutes=offset)) if offset else UTC


def zone_name() -> str:
    return f"{datetime.now(zone()):%Z}"


def axis() -> dict[str, Any]:
    return {"title": f"time ({zone_name()})", "type": "date", "hoverformat": "%b %-d, %H:%M:%S"}


def words(wall: float | None) -> str:
    """The time of day, with the date unless it is today's."""
    if wall is None or not 0 <= wall <= _LATEST:
        return "–"
    then = datetime.fromtimestamp(wall, zone())
    return f"{then:%T}" if then.date() == datetime.now(then.tzinfo).date() else f"{then:%F %T}"


def dates(walls: ArrayLike) -> list[Any]:
    """Unix times for a Plotly axis, which knows no time zones."""
    seconds = np.array(walls, dtype=float)
    seconds[~((seconds >= 0) & (seconds <= _LATEST))] = np.nan
    local = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone()).tz_localize(None)
    return [None if date == "NaT" else date for date in np.datetime_as_string(local.to_numpy(), "ms").tolist()]


def walls(loop: History, times: ArrayLike) -> np.ndarray:
    """The Unix times of times on the loop's clock. A fast simulation's are when they were seen, as its events' are."""
    t, status = np.asarray(times, dtype=float), loop.status
    pairs = [(status.t, status.wall), *((event.t, event.wall) for event in loop.search + loop.events)]
    known = np.array(sorted(pair for pair in pairs if None not in pair), dtype=float).reshape(-1, 2)
    if len(known) > 1 and np.ptp(known[:, 0]) > FAST * np.ptp(known[:, 1]) > FAST:
        anchors = [known[0]]
        for pair in known:
            if anchors[-1][1] + APART < pair[1] < known[-1, 1] - APART:
                anchors.append(pair)
        within, pace = t.clip(known[0, 0], known[-1, 0]), np.ptp(known[:, 1]) / np.ptp(known[:, 0])
        return np.asarray(np.interp(within, *np.transpose([*anchors, known[-1]])) + (t - within) * pace)
    newest = loop.samples[-1][0] if loop.samples else 0.0
    return np.asarray(t - newest + (loop.clock(newest) or status.wall or 0.0))
