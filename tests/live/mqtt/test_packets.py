from itertools import product

import pytest
from paho.mqtt.client import topic_matches_sub

from streamopt.live.intake.payloads import MAX_BYTES
from streamopt.live.mqtt import packets


@pytest.mark.parametrize(
    ("length", "head"), [(0, "00"), (127, "7f"), (128, "8001"), (16_383, "ff7f"), (2_097_152, "80808001")]
)
def test_lengths_are_written_as_in_the_standard(length, head):
    assert packets.packet(0x30, bytes(length)) == bytes.fromhex("30" + head) + bytes(length)


@pytest.mark.parametrize("step", [1, 2, 3, 7, 199, 200, 201, 1024, 10**6])
def test_a_stream_is_split_and_cut_alike_however_it_arrives(step, monkeypatch):
    monkeypatch.setattr(packets, "LONGEST", 200)
    bodies = [bytes(n % 251 for n in range(size)) for size in (0, 1, 127, 128, 199, 200, 201, 17_000, 900, 0, 5)]
    stream, splitter = b"".join(packets.packet(n, body) for n, body in enumerate(bodies)), packets.Splitter()
    found = [each for start in range(0, len(stream), step) for each in splitter.feed(stream[start : start + step])]
    assert found == [(n, body[:200]) for n, body in enumerate(bodies)]


def test_what_is_cut_is_too_long_for_an_input_whatever_its_topic():
    assert packets.LONGEST - 0xFFFF - 4 > MAX_BYTES


def test_filters_match_as_in_paho():
    def names(*levels):
        return ["/".join(parts) for depth in (1, 2, 3) for parts in product(levels, repeat=depth)]

    filters = [name for name in names("a", "", "$a", "+", "#") if packets.is_filter(name) and packets.pattern(name)]
    assert "+/a/#" in filters and "#/a" not in filters
    for name, topic in product(filters, names("a", "", "$a", "b")):
        assert bool(packets.pattern(name).fullmatch(topic)) == topic_matches_sub(name, topic), (name, topic)
