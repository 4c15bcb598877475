import asyncio
from functools import partial

from streamopt.engine.scheduler import Scheduler, Worker
from streamopt.live.service.queued_jobs import QueuedJobs


async def test_later_jobs_of_other_loops_pass_one_with_slack():
    scheduler, done = Scheduler(), []
    orders = {"search": {"slack": 20}, "fit": {}, "first front": {"urgent": True}}
    jobs = asyncio.gather(*(QueuedJobs(scheduler).run(partial(done.append, job), **how) for job, how in orders.items()))
    await asyncio.sleep(0)
    serving = asyncio.create_task(scheduler.serve(Worker(asyncio.to_thread)))
    await jobs
    serving.cancel()
    assert done == ["first front", "fit", "search"]
