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
    pairs = [(each.t, each.wall) for each in (*loop.search, *loop.events, status)]
    known = np.array(sorted(pair for pair in pairs if None not in pair), dtype=float).reshape(-1, 2)
    if len(known) > 1:
        (first, began), (last, ended) = known[0], known[-1]
        if last - first > FAST * (ended - began) > FAST:
            within = t.clip(first, last)
            return np.asarray(np.interp(within, *known.T) + (t - within) * (ended - began) / (last - first))
    newest = loop.samples[-1][0] if loop.samples else 0.0
    return np.asarray(t - newest + (loop.clock(newest) or status.wall or 0.0))
