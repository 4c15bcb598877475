import json

import pytest

from streamopt.live.intake.types import Command, Sample
from streamopt.live.loopfile import Loop
from streamopt.live.retuner.supervisor import Supervisor
from streamopt.live.service.handover import handover_of, inherit
from streamopt.tuning.identify.uncertainty import Estimate
from streamopt.tuning.model import Model
from streamopt.tuning.preference import Preference

TEXT = 'name = "a"\nmode = "auto"\nsearch.population = 20\ncontroller = {kp = 1.0, ki = 0.03, sample_time = 1.0}'
LOOP = Loop.parse(TEXT)


def resumed(snapshot, loop=LOOP):
    return json.loads(json.dumps(Supervisor(loop, print, snapshot).snapshot()))


@pytest.fixture
async def snapshot():
    """Of a loop on hold, with gains on their way."""
    supervisor = Supervisor(LOOP, lambda *_: None)
    samples = [Sample(t, 50, 50 + t % 3 / 100, 40 + t % 2) for t in range(25)]
    for item in [*samples, Preference(limits={"ms": 1.6}), Model([2], [30, 1], 5)]:
        await supervisor.handle(item)
    supervisor._estimate = Estimate(Model([2], [30, 1], 5), (Model([2.1], [29, 1], 6),), 93.0, 0.02)
    await supervisor.handle(Command(action="hold"))
    assert supervisor.snapshot()["guard"]["courier"]["pending"]
    return json.loads(json.dumps(supervisor.snapshot() | {"lineage": "x", "revision": 7}))


def test_a_standby_inherits_all_but_the_search(snapshot):
    got = resumed(inherit(LOOP, None, handover_of(snapshot), stood_by=True))
    assert got | {"search": None} == resumed(snapshot) | {"search": None}
    other = Loop.parse(TEXT.replace("kp = 1.0", "kp = 9.0"))
    got = resumed(inherit(other, None, handover_of(snapshot), stood_by=True), other)
    assert got["guard"]["courier"]["in_use"][0] == 1.0


def test_a_newcomer_inherits_the_hold_and_the_ids_but_no_model(snapshot):
    got = resumed(inherit(LOOP, None, handover_of(snapshot) | {"announced": None}, stood_by=False))
    courier = got["guard"]["courier"]
    assert (got["estimate"], got["guard"]["held"], courier["sent"], courier["pending"]) == (None, True, 1, None)


def test_only_later_news_replaces_a_service_s_own_state(snapshot):
    released = handover_of(snapshot) | {"guard": snapshot["guard"] | {"held": False}}
    for revision in (3, 7):  # as a broker restored from a backup might hold
        assert inherit(LOOP, snapshot, released | {"revision": revision}, stood_by=True) is None
    assert not inherit(LOOP, snapshot, released | {"revision": 8}, stood_by=False)["guard"]["held"]
    assert inherit(LOOP, snapshot, released | {"lineage": "y"}, stood_by=True)["guard"]["held"]


@pytest.mark.parametrize("harm", [{"v": 2}, {"guard": 5}, {"announced": {"num": [1], "den": [0]}}, {"t": "soon"}])
def test_a_handover_that_cannot_be_read_holds_the_loop(snapshot, harm):
    got = resumed(inherit(LOOP, None, handover_of(snapshot) | harm, stood_by=True))
    assert got["guard"]["held"] and got["estimate"] is None
