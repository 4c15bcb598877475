"""Strict JSON, quickly: fronts and snapshots are mostly floats, at which the standard encoder is slow."""

import json
from typing import Any

from pydantic_core import PydanticSerializationError, to_json


def encode(value: Any) -> str:
    """Compact JSON. NaN and infinity raise ValueError."""
    try:
        text = to_json(value).decode()
        if "NaN" not in text and "Infinity" not in text:
            return text
    except PydanticSerializationError:  # half a surrogate pair, as a quoted payload may hold
        pass
    return json.dumps(value, allow_nan=False, separators=(",", ":"))
