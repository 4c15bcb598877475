"""The framing of MQTT 3.1.1, for the client and the embedded broker.

The libraries read a whole message before they show its size, and take three system calls to read a short one.
"""

import re
from typing import NamedTuple

# A packet's first byte. That of PUBLISH also holds flags.
CONNECT, CONNACK, PUBLISH, PUBACK, PUBREC, PUBREL, PUBCOMP = 0x10, 0x20, 0x30, 0x40, 0x50, 0x62, 0x70
SUBSCRIBE, SUBACK, UNSUBSCRIBE, UNSUBACK, PINGREQ, PINGRESP, DISCONNECT = 0x82, 0x90, 0xA2, 0xB0, 0xC0, 0xD0, 0xE0
CLEAN, WILL, WILL_RETAIN, PASSWORD, USERNAME = 0x02, 0x04, 0x20, 0x40, 0x80  # the flags of CONNECT
FAILURE = 0x80  # in SUBACK

LONGEST = 4 << 20  # bytes that are kept of a packet: more than any input may have, so one that is cut is rejected


class Message(NamedTuple):
    topic: str
    payload: bytes
    qos: int
    retain: bool


def packet(first: int, body: bytes = b"") -> bytes:
    head, length = [first], len(body)
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    return bytes([*head, length]) + body


def field(data: bytes) -> bytes:
    return len(data).to_bytes(2) + data


def take_field(body: bytes) -> tuple[bytes, bytes]:
    """The first field, and the rest."""
    end = 2 + int.from_bytes(body[:2])
    if len(body) < end:
        raise ValueError("a packet is too short")
    return body[2:end], body[end:]


def publishing(message: Message, number: bytes = b"") -> bytes:
    """Above QoS 0, it needs a `number` of two bytes."""
    first = PUBLISH | message.qos << 1 | message.retain
    return packet(first, field(message.topic.encode()) + number + message.payload)


def published(first: int, body: bytes) -> tuple[Message, bytes]:
    """The reverse of `publishing`."""
    topic, rest = take_field(body)
    qos = first >> 1 & 3
    number, payload = (rest[:2], rest[2:]) if qos else (b"", rest)
    return Message(topic.decode(), payload, qos, bool(first & 1)), number


def is_filter(text: str) -> bool:
    return bool(text and re.fullmatch(r"((\+|[^/+#]*)/)*(#|\+|[^/+#]*)", text))


def pattern(topic_filter: str) -> re.Pattern[str] | None:
    """What fully matches the topics of a filter, or None if it has no wildcard."""
    if "+" not in topic_filter and "#" not in topic_filter:
        return None
    levels = [{"+": "[^/]*", "#": ".*"}.get(level, re.escape(level)) for level in topic_filter.split("/")]
    text = "/".join(levels[:-1]) + "(/.*)?" if topic_filter.endswith("/#") else "/".join(levels)
    return re.compile(r"(?!\$)" * (topic_filter[0] in "+#") + text, re.DOTALL)


class Splitter:
    """Splits a stream into packets. Of a long one it keeps `LONGEST` bytes, and drops the rest as it comes.

    `missing` is how many bytes are known to be needed for the next.
    """

    def __init__(self) -> None:
        self.missing = self._dropped = 0
        self._unread = bytearray()

    def feed(self, data: bytes) -> list[tuple[int, bytes]]:
        """The first byte and the body of each packet that is now whole."""
        unread, packets, self.missing = self._unread, [], 0
        unread += data
        while len(unread) > 1:
            length = 0
            for place, byte in enumerate(unread[1:5]):
                length |= (byte & 127) << 7 * place
                if byte < 128:
                    break
            else:
                if len(unread) > 4:
                    raise ValueError("a packet has no valid length")
                break
            start = place + 2
            end, cut = start + length - self._dropped, start + min(length, LONGEST)
            if end > len(unread):
                self.missing = end - len(unread)
                self._dropped += max(0, len(unread) - cut)
                del unread[cut:]
                break
            packets.append((unread[0], bytes(unread[start:cut])))
            del unread[:end]
            self._dropped = 0
        return packets
