"""The state of the search's parts: kept for a moment, to undo a generation, or as JSON, to resume a run."""

import base64
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from streamopt.search.population import Population

Snapshot: TypeAlias = list[tuple[dict[str, Any], dict[str, Any]]]

_CONTAINERS = {np.ndarray, list, deque, set}
_FIXED = {int, float, bool, str, tuple, type(None), np.float64, Population}


def snapshot(parts: Iterable[Any]) -> Snapshot:
    """The parts' attributes, with copies of their arrays and containers, and likewise those of our parts in them."""
    taken = []
    for part in parts:
        if (attributes := getattr(part, "__dict__", None)) is None:
            continue
        kept = attributes.copy()
        for name, value in attributes.items():
            kind = type(value)
            if kind in _CONTAINERS:
                kept[name] = value.copy()
            elif kind is dict:
                kept[name] = value.copy()
                taken += snapshot(filter(_is_part, value.values()))
            elif kind not in _FIXED and _is_part(value):
                taken += snapshot([value])
        taken.append((attributes, kept))
    return taken


def _is_part(value: Any) -> bool:
    return type(value).__module__.startswith("streamopt.search.") and type(value).__name__ not in ("Run", "Problem")


def undo(taken: Snapshot) -> None:
    for attributes, kept in taken:
        attributes.clear()
        attributes.update(kept)


def encode(value: Any) -> Any:
    """As plain JSON values, exactly. Arrays are the base64 of their bytes, since JSON has no NaN or infinity."""
    if isinstance(value, np.ndarray):
        return {"array": [value.dtype.str, list(value.shape), base64.b64encode(value.tobytes()).decode()]}
    if isinstance(value, np.generic):
        return encode(value.item())
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, deque):
        return {"deque": [value.maxlen, [encode(each) for each in value]]}
    if isinstance(value, dict):
        return {"dict": [[key, encode(each)] for key, each in value.items()]}
    if isinstance(value, list | tuple | set | frozenset):
        return [encode(each) for each in value] if isinstance(value, list) else {"tuple": encode(list(value))}
    names = getattr(value, "__slots__", None) or vars(value)
    return {type(value).__name__: {name: encode(getattr(value, name)) for name in names}}


def decode(saved: Any, classes: Mapping[str, type]) -> Any:
    """What `encode` was given. It makes objects of the `classes` only, and runs none of their code."""
    if isinstance(saved, list):
        return [decode(each, classes) for each in saved]
    if not isinstance(saved, dict):
        return saved
    ((kind, body),) = saved.items()
    match kind:
        case "array":
            return np.frombuffer(base64.b64decode(body[2]), body[0]).reshape(body[1]).copy()
        case "float":
            return float(body)
        case "deque":
            return deque(decode(body[1], classes), body[0])
        case "dict":
            return {key: decode(each, classes) for key, each in body}
        case "tuple":
            return tuple(decode(body, classes))
    made: Any = object.__new__(classes[kind])
    for name, each in dict(body).items():
        object.__setattr__(made, name, decode(each, classes))
    return made
