"""Incoming payloads, decoded and checked."""

import json
import math
import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from pydantic import ValidationError
from pydantic_core import from_json

from streamopt.errors import InputError
from streamopt.live.intake.types import Command, Sample, label
from streamopt.live.loopfile.tables import explain
from streamopt.tuning.model import Model
from streamopt.tuning.preference import Preference

MAX_BYTES = 1 << 20
MAX_DEPTH = 8
MAX_LIST = 5000
MAX_READING = 1e12
MAX_SECONDS = 1e11  # the year 5138: anything more is milliseconds, or rubbish

_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_PRINTED_NAN = re.compile(rb"(?<=[:,\[]) ?-?(nan|inf|ovf)(?= ?[,}\]])")  # as C and Arduino print them
_FLAGS = dict.fromkeys(("1", "1.0", "true", "on", "yes"), True) | dict.fromkeys(
    ("0", "0.0", "false", "off", "no"), False
)


def decode(payload: bytes, *, bare: bool = False) -> Any:
    """The JSON in a payload that is within the limits. With `bare`, a plain word or number is returned as text."""
    if len(payload) > MAX_BYTES:
        raise InputError(f"the payload is too long: the limit is {MAX_BYTES} bytes")
    if bare and not payload.lstrip().startswith((b"{", b"[", b'"')):
        return payload.decode(errors="replace").strip(" \t\r\n\0")
    if len(payload) <= MAX_LIST and payload.count(b"{") + payload.count(b"[") <= MAX_DEPTH:  # so it keeps the limits
        with suppress(ValueError):
            return from_json(payload)  # which is quicker, and stricter
    try:
        message = json.loads(_PRINTED_NAN.sub(b"null", payload))
    except ValueError:
        raise InputError("the payload is not JSON") from None
    except RecursionError:
        raise InputError(f"the payload is nested more than {MAX_DEPTH} deep") from None
    _check_size(message)
    return message


def _check_size(message: Any) -> None:
    level = [message] if isinstance(message, dict | list) else []
    for _ in range(MAX_DEPTH):
        if any(len(part) > MAX_LIST for part in level):
            raise InputError(f"a list or object in the payload has more than {MAX_LIST} items")
        items = (item for part in level for item in (part.values() if isinstance(part, dict) else part))
        if not (level := [item for item in items if isinstance(item, (dict, list))]):
            return
    raise InputError(f"the payload is nested more than {MAX_DEPTH} deep")


def reading(value: Any) -> float:
    """A number, or text that is one, as a float. Anything else is NaN."""
    if isinstance(value, str) and _NUMBER.fullmatch(value := value.strip()):
        value = float(value)
    if type(value) not in (int, float) or not (size := abs(value)) <= MAX_READING:
        return math.nan
    return float(value) if size > 1e-38 else 0.0  # or to divide by it would overflow


def flag(value: Any) -> bool | None:
    """True or False in any of the usual spellings, and None for anything else."""
    return _FLAGS.get(str(value).strip().lower())


def seconds(t: Any, scale: float = 1.0) -> float:
    """A number times `scale`, or an ISO 8601 time, which is taken as UTC unless it has a zone."""
    if isinstance(t, str) and _NUMBER.fullmatch(t):
        t = float(t)
    if type(t) in (int, float) and abs(t) <= MAX_SECONDS / abs(scale):
        return t * scale
    try:
        moment = datetime.fromisoformat(t)
    except (TypeError, ValueError):
        raise InputError(f"t must be seconds, not milliseconds, or an ISO 8601 time, and is {t!r:.40}") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def sample(item: Any) -> Sample:
    """One item of native telemetry, on the device's clock; t is NaN if it has none."""
    if not isinstance(item, dict) or "pv" not in item or "op" not in item:
        raise InputError('telemetry looks like {"t": 12.0, "sp": 50, "pv": 48.7, "op": 35.2}')
    gains = reading(item.get("kp")), reading(item.get("ki", 0)), reading(item.get("kd", 0))
    return Sample(
        seconds(item["t"]) if "t" in item else math.nan,
        reading(item.get("sp")),
        reading(item["pv"]),
        reading(item["op"]),
        None if math.isnan(sum(gains)) else gains,
        manual="manual" in item and flag(item["manual"]) is not False,
    )


def model(message: Any) -> Model:
    if not isinstance(message, dict) or not {"num", "den"} <= message.keys():
        raise InputError('a model looks like {"num": [2.0], "den": [30, 1], "delay": 5.0}')
    return Model(message["num"], message["den"], message.get("delay", 0.0))


def command(message: Any) -> Command:
    if not isinstance(message, dict):
        raise InputError('a command looks like {"action": "hold"}')
    try:
        return Command.model_validate(message)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def action(payload: bytes) -> str | None:
    """What a payload commands, if it is a command."""
    try:
        return command(decode(payload)).action
    except InputError:
        return None


def command_id(payload: bytes) -> str | int | None:
    """The id of a command, even of one that cannot be used."""
    try:
        message = decode(payload)
    except InputError:
        return None
    return label(message.get("id"), "id") if isinstance(message, dict) else None


def preference(message: Any) -> Preference:
    if not isinstance(message, dict):
        raise InputError('a preference looks like {"limits": {"overshoot": 5}}')
    try:
        return Preference.model_validate({key: value for key, value in message.items() if key != "v"})
    except ValidationError as error:
        raise InputError(explain(error)) from None
