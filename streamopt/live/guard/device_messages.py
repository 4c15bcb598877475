"""Gains in a device's own form, on its own topics."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamopt.errors import RefusalError
from streamopt.live.loopfile import Loop
from streamopt.tuning.controller import Gains


def outgoing(loop: Loop, gains_message: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The (topic, text) messages that set these gains in the device's own form, to be published in this order.

    The order is chosen from the message's "previous" gains, or else the loop file's. There are none without a
    [send] table, and none for gains that the form cannot express, which `Loop.rounded` tells beforehand.
    """
    if loop.send is None:
        return []
    convention = loop.convention
    try:
        new = convention.from_parallel(_gains(gains_message), decimals=loop.send.decimals)
    except RefusalError:
        return []
    if loop.send.topic:
        return [(loop.send.topic, json.dumps(new, allow_nan=False))]
    try:
        old = convention.from_parallel(_gains(gains_message.get("previous") or loop.gains._asdict()))
    except RefusalError:
        old = new
    topics = loop.send.topics
    return [(topics[key], _plain(new[key])) for key in convention.gentlest_order(old, new) if key in topics]


def _gains(message: Mapping[str, Any]) -> Gains:
    return Gains(message["kp"], message.get("ki", 0.0), message.get("kd", 0.0))


def _plain(number: float) -> str:
    """Without an exponent, at which small firmware stops reading."""
    return np.format_float_positional(number, precision=10, fractional=False, trim="-")
