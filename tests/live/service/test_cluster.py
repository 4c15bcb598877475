"""Real Dask clusters on loopback, whose processes are stopped, killed and started again."""

import asyncio
import json
import os
import signal
import subprocess
import sys

import control
import numpy as np
import pytest

from streamopt.engine import cluster as cluster_module
from streamopt.errors import InputError
from streamopt.live.loopfile import Loop
from streamopt.live.mqtt.connection import Broker, Link
from streamopt.live.retuner.supervisor import Supervisor
from streamopt.live.service.serve import serve
from streamopt.live.service.workers import open_workers
from streamopt.live.store.database import reading
from streamopt.live.store.replay import replay_session
from streamopt.tuning.model import Model

distributed = pytest.importorskip("distributed")

OVEN = Loop.parse('name = "oven"\nmode = "approve"\n[controller]\nkp = 2.0\nki = 0.02\nsample_time = 1.0')
MODELS = [{"num": [gain], "den": [30, 1], "delay": 5.0} for gain in (2.0, 3.5, 1.2)]


class Dask:
    def __init__(self, folder, port):
        self.folder, self.port, self.address, self.processes = folder, port, f"tcp://127.0.0.1:{port}", []

    def _start(self, command, *flags):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        line = [sys.executable, "-m", "dask", command, *local, *map(str, flags)]
        self.processes.append(subprocess.Popen(line, cwd=self.folder, stderr=subprocess.DEVNULL))
        return self.processes[-1]

    def scheduler(self):
        return self._start("scheduler", "--port", self.port)

    def worker(self, preload="pass"):
        (script := self.folder / f"preload{len(self.processes)}.py").write_text(preload)
        flags = ["--nthreads", 1, "--no-nanny", "--local-directory", self.folder, "--preload", script]
        return self._start("worker", self.address, *flags)

    def client(self):
        return distributed.Client(self.address, timeout=100, set_as_default=False, asynchronous=True)


@pytest.fixture
def dask(tmp_path, free_port):
    made = Dask(tmp_path, free_port)
    yield made
    for process in made.processes:
        process.kill()
        process.wait()


async def until(condition):
    async with asyncio.timeout(200):
        while not condition():
            await asyncio.sleep(0.02)


async def reaches(seat, process):
    async with asyncio.timeout(200):
        while await seat.run(os.getpid) != process.pid:
            await asyncio.sleep(0.05)


def is_stable(point, model):
    z = control.tf([1, 0], [1], 1.0)
    kp, ki, kd, tf = (point[name] for name in ("kp", "ki", "kd", "tf"))
    pid = kp + ki * z / (z - 1) + kd * (z - 1) / ((tf + 1) * z - tf)
    sensitivity = control.feedback(1, control.c2d(control.tf(model["num"], model["den"]), 1.0) / z**5 * pid)
    peak = abs(sensitivity(np.exp(1j * np.geomspace(1e-3, np.pi, 500)))).max()
    return abs(sensitivity.poles()).max() < 1 and peak < 1.81


async def test_a_service_whose_worker_is_killed_publishes_the_fronts_of_a_local_run(dask, mosquitto, tmp_path, caplog):
    dask.scheduler()
    processes = {process.pid: process for process in (dask.worker(), dask.worker())}
    expected, fronts, broker = [], [], Broker.parse(mosquitto.url)
    alone = Supervisor(OVEN, lambda leaf, payload: expected.extend([payload] if leaf == "front" else []))
    for model in MODELS:
        await alone.handle(Model(**model))

    def hear(_topic, payload, _retained):
        fronts.append(json.loads(payload))

    async def working_on(client):
        async with asyncio.timeout(200):
            while not (busy := [address for address, jobs in (await client.processing()).items() if jobs]):
                await asyncio.sleep(0.02)
        return busy[0]

    async with dask.client() as client, Link(broker, ["streamopt/oven/front"], hear) as link:
        await client.wait_for_workers(2)
        pids = await client.run(os.getpid)
        await link.connected.wait()
        link.publish("streamopt/oven/model", MODELS[0], retain=True)
        service = asyncio.create_task(serve([OVEN], broker, state=tmp_path / "state", scheduler=dask.address))
        try:
            await until(lambda: fronts and fronts[-1]["converged"])
            async with asyncio.timeout(200):  # both have been tried, and so are warm
                while min((await client.run(lambda dask_worker: dask_worker.state.executed_count)).values()) < 2:
                    await asyncio.sleep(0.05)
            link.publish("streamopt/oven/model", MODELS[1])
            await until(lambda: fronts[-1]["model"]["id"] == 2)
            for process in processes.values():  # so that a job is caught in their hands
                process.send_signal(signal.SIGSTOP)
            link.publish("streamopt/oven/model", MODELS[2])
            victim = await working_on(client)
            processes.pop(pids[victim]).kill()
            (survivor,) = processes.values()
            survivor.send_signal(signal.SIGCONT)
            await until(lambda: fronts[-1]["seq"] == expected[-1]["seq"])
        finally:
            service.cancel()
            await asyncio.wait([service])
    assert victim in caplog.text
    assert all(front == expected[front["seq"] - 1] for front in fronts)
    assert all(is_stable(point, front["model"]) for front in fronts for point in front["points"][::25])
    assert [front["model"]["id"] for front in fronts if front["converged"] and front["points"]] == [1, 2, 3]
    with reading(tmp_path / "state") as store:
        (replay,) = [replay_session(store, session) for session in store.sessions()]
    assert replay.verdict == "match" and len(replay.decisions) > len(MODELS)


async def test_work_comes_home_while_the_cluster_is_empty_frozen_or_dead_and_goes_back(dask, monkeypatch, caplog):
    scheduler = dask.scheduler()
    async with dask.client():
        pass
    async with open_workers(dask.address) as workers:
        await workers.ready()
        seat = workers.jobs_of("oven")
        await until(lambda: "has no usable workers" in caplog.text)
        assert await seat.run(os.getpid) == os.getpid()

        worker = dask.worker()
        await reaches(seat, worker)
        await until(lambda: workers.trouble is None)
        monkeypatch.setattr(cluster_module, "SILENCE", 1.0)
        scheduler.send_signal(signal.SIGSTOP)
        assert await seat.run(os.getpid) == os.getpid()
        await until(lambda: "does not answer" in (workers.trouble or ""))
        scheduler.send_signal(signal.SIGCONT)
        monkeypatch.undo()
        await reaches(seat, worker)
        await until(lambda: workers.trouble is None)

        scheduler.kill()
        assert await seat.run(os.getpid) == os.getpid()
        await until(lambda: workers.trouble)
        dask.scheduler()
        await reaches(seat, dask.worker())
        await until(lambda: workers.trouble is None)


async def test_a_worker_that_might_decide_otherwise_is_named_and_gets_no_job(dask, caplog):
    objections = {
        "import sys; sys.modules['streamopt'] = None": "cannot run streamopt",
        "from streamopt.live.service.warm_up import versions; versions()['streamopt'] = '0.0.7'": (
            "it has streamopt 0.0.7"
        ),
        "from streamopt.tuning import design; design._ROBUST_ENOUGH += 1e-2": "its digits differ",
    }
    dask.scheduler()
    for preload in objections:
        dask.worker(preload)
    async with dask.client(), open_workers(dask.address) as workers:
        await until(lambda: all(objection in caplog.text for objection in objections.values()))
        await until(lambda: workers.trouble)
        assert await workers.jobs_of("oven").run(os.getpid) == os.getpid()


@pytest.mark.parametrize("address", ["tcp://127.0.0.1:port", "smoke://127.0.0.1:1"])
async def test_a_bad_address_is_an_input_error(address):
    with pytest.raises(InputError, match="Check the address"):
        async with open_workers(address):
            pass


async def test_without_dask_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"install.*distributed"):
        async with open_workers("tcp://127.0.0.1:1"):
            pass
