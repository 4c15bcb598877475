import pytest

from streamopt import Retuner

KEYS = {
    "name": "a",
    "mode": "auto",
    "controller": {"kp": 0.5, "ki": 0.01, "sample_time": 1.0, "output": [0, 100]},
    "guard": {"echo": False},
}
FIELDS = {name: {"topic": "state", "path": name} for name in ("t", "sp", "pv", "op")}
SOURCES = {
    "native": ({}, "telemetry"),
    "mapped": ({"signals": FIELDS}, "state"),
    "timed apart": ({"signals": FIELDS | {"t": {"topic": "clock", "path": "t"}}}, "state"),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("payload", ["unavailable", '"unavailable"', "", "null", '{"pv": 4', b"\xff\xfe"])
def test_unreadable_telemetry_holds_the_loop_until_readings_are_back(source, payload):
    keys, leaf = SOURCES[source]
    retuner, status = Retuner(KEYS | keys), {}

    def feed(leaf, payload):
        status.update(dict(retuner.feed(leaf, payload)).get("status", {}))

    def report(times):
        for t in times:
            if source == "timed apart":
                feed("clock", {"t": t})
            feed(leaf, {"t": t, "sp": 50, "pv": 50 + t % 2 / 100, "op": 25 + t % 2 / 100})

    feed(leaf, payload)
    report(range(30))
    assert status["trouble"] is None
    for _ in range(5):
        feed(leaf, payload)
        assert status["trouble"] == "the sensor gives no reading"
    report(range(30, 33))
    assert status["trouble"] is None and status["t"] == 32
