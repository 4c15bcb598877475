"""Numbers as people type them, in a flag or a field."""

import re

from streamopt.errors import InputError


def numbers(flag: str, text: str | None) -> tuple[float, ...] | None:
    """Numbers apart by commas, colons, spaces or two dots."""
    if text is None:
        return None
    try:
        return tuple(map(float, re.split(r"\s*(?:\.\.|[,:\s])\s*", text.strip())))
    except ValueError:
        raise InputError(f"{flag} takes numbers apart by commas or colons, as in 0:2.5, not {text!r}.") from None


def step(text: str | None) -> float | tuple[float, ...] | None:
    """A size, or FROM:TO. A comma could be a decimal mark or a separator, so it is refused."""
    if text and "," in text:
        raise InputError(f"--step takes a size such as 2.5, or two levels such as 20:70, not {text!r}.")
    values = numbers("--step", text)
    return values[0] if values and len(values) == 1 else values


def gains(text: str | None) -> dict[str, float] | tuple[float, ...] | None:
    """Gains in order, as "2, 0.1", or by key, as "kp=2, ki=0.1"."""
    if text is None or "=" not in text:
        return numbers("--present", text)
    pairs = [part.partition("=") for part in re.split(r"[,\s]+", re.sub(r"\s*=\s*", "=", text.strip()))]
    try:
        keyed = {key: float(value) for key, _, value in pairs}
    except ValueError:
        keyed = {}
    if len(keyed) != len(pairs):
        raise InputError(f"--present takes each key once, with decimal points, as in kp=2.5,ki=0.1, not {text!r}.")
    return keyed
