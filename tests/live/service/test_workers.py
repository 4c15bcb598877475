import asyncio
import contextlib
import json
import os
import pickle
import subprocess
import sys
import threading
import time
from functools import partial

import psutil
import pytest

from streamopt.engine.process import worker_process
from streamopt.engine.scheduler import LostError
from streamopt.engine.slices import pack, track_in_slices
from streamopt.live.intake.types import Sample
from streamopt.live.loopfile import Loop
from streamopt.live.retuner.supervisor import Supervisor
from streamopt.live.service import workers as workers_module
from streamopt.live.service.workers import FLEET, LEAST_WORKERS, open_workers
from streamopt.live.simulator import Device
from streamopt.plants.processes import Process
from streamopt.search import Tracker
from streamopt.search.algorithms import names
from streamopt.tuning.design import Design, pid_problem
from streamopt.tuning.model import Model

MODEL = Model([2.0], [30, 1], 5.0)


def named(name):
    pid = "kp = 0.7\nki = 0.025\nsample_time = 1.0\noutput = [0, 100]"
    return Loop.parse(f'name = "{name}"\nmode = "auto"\n[controller]\n{pid}\n[search]\npopulation = 30')


class Drifting(Process):
    hold, setpoints, delay, lags, rate, leak, noise = 250.0, (50.0, 56.0), 6.0, (4.0,), 2 / 30, 1 / 30, 0.1

    def advance(self, t, op, dt):
        super().advance(t, 50 + (1 if t < 1000 else 1.7) * (op - 50), dt)


async def closed_loop(workers, meddle=lambda leaf, payload: None):
    """All that a supervisor publishes while it learns a plant, tunes it, and follows its change."""
    loop, heard = named("a"), []
    device = Device(Drifting(steady=True), loop.controller, loop.gains)

    def publish(leaf, payload):
        heard.append((leaf, json.loads(json.dumps(payload))))
        meddle(leaf, payload)
        if leaf == "gains":
            device.take(payload)

    supervisor = Supervisor(loop, publish, jobs=workers and workers.jobs_of(loop.name))
    for _ in range(2200):
        row = device.step()
        await supervisor.handle(Sample(row["t"], row["sp"], row["pv"], row["op"], (row["kp"], row["ki"], row["kd"])))
    return heard


async def until(condition):
    async with asyncio.timeout(200):
        while not condition():
            await asyncio.sleep(0.02)


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE


async def test_a_fleet_gets_processes_whose_death_changes_no_digit(caplog):
    expected, others = await closed_loop(None), set(psutil.Process().children())
    assert sum(message.get("kind") == "model_accepted" for _, message in expected) >= 2
    assert any(leaf == "gains" for leaf, _ in expected)
    async with open_workers() as workers:
        await workers.ready()
        seat, *_ = [workers.jobs_of(str(n)) for n in range(FLEET - 1)]
        assert await seat.run(os.getpid) == os.getpid() and set(psutil.Process().children()) == others
        workers.jobs_of("a")
        async with asyncio.timeout(200):
            while (victim := await seat.run(os.getpid)) == os.getpid():
                await asyncio.sleep(0.05)
        children = set(psutil.Process().children()) - others
        assert len(children) == LEAST_WORKERS + 1
        doomed = [psutil.Process(victim)]

        def kill(leaf, payload):
            if leaf == "front" and doomed:
                doomed.pop().kill()

        assert await closed_loop(workers, kill) == expected
        assert f"process {victim} has ended" in caplog.text
    assert not any(map(alive, children))


async def test_a_busy_process_ends_with_a_parent_that_is_killed():
    script = """if True:
        import asyncio, functools, os, time
        from streamopt.engine.process import worker_process
        async def main():
            async with worker_process(niceness=0) as do:
                pid = await do(600, os.getpid)
                busy = asyncio.create_task(do(600, functools.partial(time.sleep, 1000)))
                await asyncio.sleep(0.1)
                print(pid, flush=True)
                await busy
        asyncio.run(main())"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    await until(lambda: not alive(worker))


async def test_a_stuck_fit_holds_up_no_search_and_two_no_first_front():
    freed, fronts = threading.Event(), []

    def publish(leaf, payload):
        fronts.extend([payload] if leaf == "front" else [])

    async with open_workers() as workers, asyncio.TaskGroup() as tasks, asyncio.timeout(200):
        try:
            tasks.create_task(workers.jobs_of("slow").run(freed.wait))
            await Supervisor(named("a"), publish, jobs=workers.jobs_of("a")).handle(MODEL)
            assert fronts[-1]["converged"]
            tasks.create_task(workers.jobs_of("slower").run(freed.wait))
            tasks.create_task(Supervisor(named("b"), publish, jobs=workers.jobs_of("b")).handle(MODEL))
            await until(lambda: fronts[-1]["loop"] == "b")
            assert workers.waiting == 1
        finally:
            freed.set()


async def test_restored_loops_give_way_to_those_with_news(monkeypatch):
    monkeypatch.setattr(workers_module, "FLEET", 100)
    first, finished = Supervisor(named("a"), lambda *_: None), []
    await first.handle(MODEL)

    async def note(name, work):
        await work
        finished.append(name)

    async with open_workers() as workers, asyncio.TaskGroup() as tasks:
        await workers.ready()
        restored = [
            Supervisor(named(f"r{n}"), lambda *_: None, first.snapshot(), jobs=workers.jobs_of(f"r{n}"))
            for n in range(16)
        ]
        for n, supervisor in enumerate(restored):
            tasks.create_task(note(n, supervisor.start()))
        await until(lambda: workers.waiting)
        restored[-1].expect(Model([3.0], [30, 1], 5.0))
        restored[-2].expect(MODEL)  # a retained message is no news
        tasks.create_task(
            note("changed", Supervisor(named("b"), lambda *_: None, jobs=workers.jobs_of("b")).handle(MODEL))
        )
    assert max(finished.index("changed"), finished.index(15)) < finished.index(14)


def test_every_algorithm_can_be_shipped():
    for name in names():
        assert pickle.loads(pack(Tracker(pid_problem(), name)))[0].generation == 0


def points(_tracker, update, _is_last):
    return update.front.x.tolist()


@pytest.mark.parametrize("patience", [8, 200])
async def test_slices_find_what_an_unbroken_search_does_and_rest_small(patience):
    async def twice(job):
        job()
        return job()

    loop, tracker = named("a"), Tracker(pid_problem(), seed=1)
    packed, follow = pack(tracker), partial(track_in_slices, threshold=1e-5, stride=10, patience=patience)
    for gain in (2.0, 3.0):
        design = Design(Model([gain], [30, 1], 5.0), loop.controller, loop.goal)
        *_, (packed, found) = [each async for each in follow(packed, design, points, twice)]
        tracker.wake()
        for _ in range(patience):
            front = tracker.step(design)
            if tracker.converged:
                break
        assert found == front.x.tolist()
        assert len(packed) < 100_000


def test_the_warm_up_leaves_no_kernel_to_compile():
    script = f"""if True:
        import asyncio, gc, runpy, numba
        from streamopt.live.service.warm_up import warm_up
        def compiled():
            kernels = [each for each in gc.get_objects() if issubclass(type(each), numba.core.dispatcher.Dispatcher)]
            return {{(each.__name__, signature) for each in kernels for signature in each.signatures}}
        warm_up()
        warm = compiled()
        asyncio.run(runpy.run_path({__file__!r})["closed_loop"](None))
        print(len(warm) > 10, compiled() - warm)"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True set()\n"


async def test_a_process_that_gives_no_answer_loses_its_job():
    with pytest.raises(LostError, match="no answer"):
        async with worker_process(niceness=0) as do:
            await do(0.1, partial(time.sleep, 600))
