import asyncio
import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing

import numpy as np
import pytest

from streamopt import Problem, Tracker, track
from streamopt.engine import Clock


def bowls(x, env):
    return np.column_stack([(x**2).sum(axis=1), ((x - env) ** 2).sum(axis=1)])


def limit(x, env):
    return x[:, 0] - 1


async def stream(*events):
    for event in events:
        yield event


async def last_front(objectives, constraints=None, **options):
    tracker = Tracker(Problem(objectives, [-5], [5], constraints=constraints), population=20, seed=1)
    return [update async for update in track(tracker, stream(2), **options)][-1].front


@pytest.mark.parametrize("clock", [None, Clock(10)])
async def test_async_functions_run_on_the_callers_loop_and_give_the_same_front(clock):
    loop = asyncio.get_running_loop()
    loop.set_default_executor(ThreadPoolExecutor(1))  # which the search must leave to them

    async def objectives(x, env):
        assert asyncio.get_running_loop() is loop
        return await asyncio.to_thread(bowls, x, env)

    async def constraints(x, env):
        return limit(x, env)

    front = await asyncio.wait_for(last_front(objectives, constraints, clock=clock), 60)
    np.testing.assert_array_equal(front.x, (await last_front(bowls, limit, clock=clock)).x)


async def test_an_async_objectives_error_reaches_the_caller():
    async def objectives(x, env):
        raise KeyError("price")

    with pytest.raises(KeyError, match="price"):
        await last_front(objectives)


@pytest.mark.parametrize("clock", [None, Clock(10)])
async def test_cancelling_track_cancels_the_objective(clock):
    began, ended = asyncio.Event(), asyncio.Event()

    async def objectives(x, env):
        began.set()
        try:
            await asyncio.Future()
        finally:
            ended.set()

    task = asyncio.create_task(last_front(objectives, clock=clock))
    await began.wait()
    task.cancel()
    await asyncio.wait_for(ended.wait(), 10)


async def test_the_front_converges_while_events_come_faster_than_generations():
    queue, ticks = asyncio.Queue(), itertools.count()

    async def objectives(x, env):  # three events arrive during every evaluation
        for _ in range(3):
            queue.put_nowait(2 + 1e-4 * next(ticks))
            await asyncio.sleep(0)
        return bowls(x, env)

    async def flood():
        yield 2
        while True:
            yield await queue.get()

    tracker = Tracker(Problem(objectives, [-5] * 10, [5] * 10), seed=1)
    async with aclosing(track(tracker, flood())) as updates:
        async for update in updates:
            if tracker.generation >= 100:
                # On the true front, the distances to the two centres add up to the distance between them.
                detour = np.sqrt(update.front.f).sum(axis=1) / (update.env * 10**0.5) - 1
                break
    assert next(ticks) > 3 * tracker.generation
    assert len(detour) > 50 and np.median(detour) < 0.02
