"""Signals that do not arrive, in the words that `check` and a loop's status share."""

import json
from collections.abc import Iterable, Iterator
from difflib import SequenceMatcher, get_close_matches
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

from streamopt.errors import InputError

NOTHING = object()  # in place of a message, or of a value in one
SEARCHED, SHOWN, LONGEST = 200, 12, 80  # keys of a message, and characters of a key


class Missing(NamedTuple):
    """`why` is a clause, and `seen` the keys that were there instead, the nearest first."""

    signal: str
    topic: str
    path: str
    why: str
    seen: tuple[str, ...] = ()


def sentences(missing: Iterable[Missing]) -> str:
    """One for each cause, so that a silent topic is named once."""
    causes: dict[str, list[str]] = {}
    for each in missing:
        causes.setdefault(each.why, []).append(each.signal)
    return " ".join(
        f"{', '.join(names)} {'are' if names[1:] else 'is'} missing: {why}." for why, names in causes.items()
    )


def with_missing(status: dict[str, Any], missing: list[Missing]) -> dict[str, Any]:
    """A status that names them. Advice on how to test the plant is left out, since no test could be learnt from."""
    if not missing:
        return status | {"missing": []}
    text = sentences(missing)
    return status | {
        "reason": text if status["state"] == "learning" else f"{status['reason']} {text}",
        "trouble": status["trouble"] or text.removesuffix("."),
        "missing": [{"signal": m.signal, "topic": m.topic, "path": m.path, "seen": list(m.seen)} for m in missing],
    }


def explain(signal: str, topic: str, path: tuple[str, ...], message: Any, wanted: str = "a number") -> Missing:
    """Why the last `message` on a topic, or the error that it gave, does not yield this signal."""
    dotted, value = ".".join(path), message
    seen: tuple[str, ...] = ()
    for key in path:
        value = dict(_items(value)).get(key, NOTHING)
    if message is NOTHING:
        why = f"nothing has arrived on {topic}"
    elif isinstance(message, InputError):
        why = f"the last message on {topic} cannot be read, as {message}"
    elif value is NOTHING and isinstance(message, dict | list):
        seen, hint = _nearest(dotted, _keys(message))
        why = f"the last message on {topic} has no {dotted}{hint}; it has {', '.join(seen) or 'no keys'}"
    elif value is NOTHING:
        why = f"the last message on {topic} has no {dotted}; it is just {_quoted(message)}"
    elif isinstance(value, dict | list):
        seen, _ = _nearest(dotted or signal, _keys(value, path))
        why = f"{place(topic, dotted)} is not {wanted}, so it needs a path to one; it has {', '.join(seen) or 'none'}"
    else:
        why = f"{place(topic, dotted)} is {_quoted(value)}, which is not {wanted}"
    return Missing(signal, topic, dotted, why, seen)


def stopped(signal: str, topic: str, path: tuple[str, ...]) -> Missing:
    return Missing(signal, topic, ".".join(path), f"messages on {topic} have stopped")


def only_retained(signal: str, topic: str, path: tuple[str, ...]) -> Missing:
    return Missing(signal, topic, ".".join(path), f"only a retained message, of unknown age, has arrived on {topic}")


def place(topic: str, path: str) -> str:
    return f"{path} on {topic}" if path else f"the message on {topic}"


def _quoted(value: Any) -> str:
    return json.dumps(value)[:40]


def _items(value: Any) -> Iterable[tuple[str, Any]]:
    if isinstance(value, dict):
        return value.items()
    return ((str(n), item) for n, item in enumerate(value)) if isinstance(value, list) else ()


def _keys(message: Any, path: tuple[str, ...] = ()) -> tuple[str, ...]:
    def leaves(value: Any, path: tuple[str, ...]) -> Iterator[str]:
        for key, item in _items(value):
            if item and isinstance(item, dict | list):
                yield from leaves(item, (*path, key))
            else:
                yield "".join(c if c.isprintable() else " " for c in ".".join((*path, key))[:LONGEST])

    return tuple(islice(leaves(message, path), SEARCHED))


@lru_cache(256)
def _nearest(path: str, keys: tuple[str, ...]) -> tuple[tuple[str, ...], str]:
    """The keys most like `path`, and a suggestion if one is close."""
    ranked = sorted(keys, key=lambda key: -SequenceMatcher(None, path.lower(), key.lower()).ratio())[:SHOWN]
    close = ranked and get_close_matches(path.lower(), [ranked[0].lower()], cutoff=0.85)
    return tuple(ranked), f" (did you mean {ranked[0]}?)" if close else ""
