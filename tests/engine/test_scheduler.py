import asyncio
import contextlib

import pytest

from streamopt.engine import scheduler as scheduler_module
from streamopt.engine.scheduler import LostError, Request, Scheduler, Worker


def worker(name, **kind):
    """Its jobs are coroutine functions, which it calls with its name."""
    return Worker(lambda job: job(name), **kind)


async def where(name):
    return name


async def endless(_name):
    await asyncio.Future()


@contextlib.asynccontextmanager
async def serving(*workers):
    scheduler = Scheduler()
    tasks = [asyncio.create_task(scheduler.serve(each)) for each in workers]
    await asyncio.sleep(0)

    def request(job, due=0.0, urgent=False):
        tasks.append(asyncio.create_task(scheduler.run(Request(job, due, urgent))))
        return tasks[-1]

    try:
        async with asyncio.timeout(60):
            yield scheduler, request
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def test_urgent_requests_go_first_and_the_others_by_their_time():
    done = []

    def note(label):
        async def job(_name):
            done.append(label)

        return job

    async with serving(worker("a")) as (_, request):
        queued = [request(note(due), due) for due in (0, 3, 1, 2)]
        await asyncio.gather(*queued, request(note("urgent"), 9, urgent=True))
    assert done == [0, "urgent", 1, 2, 3]


async def test_a_reserved_worker_is_kept_for_urgent_requests():
    async with serving(worker("usual"), worker("reserved", reserved=True)) as (scheduler, request):
        request(endless)
        plain = request(where)
        assert await request(where, urgent=True) == "reserved"
        assert not plain.done() and len(scheduler.waiting) == 1
        plain.cancel()
        await asyncio.wait([plain])
        assert not scheduler.waiting


async def test_a_standby_worker_works_only_when_all_others_are_stuck(monkeypatch):
    monkeypatch.setattr(scheduler_module, "STALL", 0.01)
    async with serving(worker("standby", standby=True), worker("a"), worker("b")) as (_, request):
        request(endless)
        await asyncio.sleep(0.05)
        assert await request(where) == "b"
        request(endless)
        assert await request(where) == "standby"


async def test_a_job_that_loses_its_worker_is_done_again_and_at_last_on_standby():
    tried = []

    async def fatal(name):
        tried.append(name)
        if name != "standby":
            raise LostError
        return "done"

    async with serving(worker("a"), worker("b"), worker("c"), worker("standby", standby=True)) as (_, request):
        assert await request(fatal) == "done"
        assert tried == ["a", "b", "standby"]
        assert await request(where) == "c"


async def test_a_jobs_own_error_reaches_its_caller_and_spares_the_worker():
    async def faulty(_name):
        return 1 / 0

    async with serving(worker("a")) as (_, request):
        with pytest.raises(ZeroDivisionError):
            await request(faulty)
        assert await request(where) == "a"
