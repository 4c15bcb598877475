"""What a topic or a JSON key says of a signal's role."""

import re
from functools import lru_cache

from streamopt.tuning.logs.names import role_named, words

_FILLERS = {"state", "value", "val", "v", "get", "status", "raw", "data"}
_UNITS = {"c", "f", "degc", "celsius", "pct", "percent", "bar", "lpm", "s"}
# These come before the names of a log's columns. The first match counts, and a lower rank is a stronger claim.
_CONVENTIONS = (
    ("other", 2, r"(.* )?(min|max|limit|alarm|high|low|manual power|error|err)( .*)?|set|cmd|command"),
    ("other", 2, r"(.* )?(battery|ambient|outdoor|outside|cpu|wifi|rssi|linkquality)( .*)?"),
    ("sp", 0, r"\w+ (set|setp)|tset|setp|desired( .*)?"),
    *((f"k{term}", 0, rf"(.* )?k{term}|gain {term}|{term} gain") for term in "pid"),
    *((f"k{term}", 1, rf"(pid )?{term}") for term in "pid"),  # as often the terms of the output
    ("time", 0, r"us"),
    ("kc", 0, r"(.* )?kc|(pid )?gain"),
    ("ti", 0, r"(.* )?(ti|tn|t integral|integral time)"),
    ("td", 0, r"(.* )?(td|tv|t derivative|derivative time)"),
    ("pb", 0, r"(.* )?(pb|prop band|proportional band)"),
    ("repeats", 0, r"(.* )?repeats"),
    ("manual", 0, r"(pid |is )?manual( mode)?"),
    ("auto", 0, r"(pid |is )?(auto|automatic)|(pid )?enabled?"),
    ("mode", 0, r"(pid |control )?mode"),
    ("sensor_lost", 0, r"(pid )?sensor lost"),
    ("pv", 0, r"input"),  # as firmware names them, from the controller's side
    ("op", 0, r"output|out"),
    ("pv", 1, r"actual|current value|weight|ph|position"),
    ("op", 1, r"(.* )?(cool|cooler|cooling|chiller|fan|pump|damper|demand|throttle)"),
)


def role_of(topic: str, path: tuple[str, ...]) -> tuple[str, int]:
    """A role and the rank of the claim, by the last level that says anything. "other" is no part of a loop."""
    if re.fullmatch(r"cmnd/.*|tasmota/discovery/.*|homeassistant/.*/config", topic) or "ENERGY" in path:
        return "other", 2
    if re.search(r"\bclimate/[^/]+/temperature$", topic):  # as Home Assistant calls a thermostat's target
        return "sp", 0
    levels = [level for level in (*topic.split("/"), *path) if level.lower() not in _FILLERS and not level.isdecimal()]
    return _role(levels[-1]) if levels else ("", 2)


@lru_cache(4096)
def _role(name: str) -> tuple[str, int]:
    if re.fullmatch(r"[A-Za-z]_?\d+", name):  # a register or a pin
        return "", 2
    first, *rest = words(name) or [""]
    text = " ".join([first, *(word for word in rest if word not in _UNITS)])
    for role, rank, rule in _CONVENTIONS:
        if re.fullmatch(rule, text):
            return role, rank
    role, rank = role_named(name) or role_named(text if rest else "") or ("", 2)
    return ("", 2) if role == "either" else (role, rank)
