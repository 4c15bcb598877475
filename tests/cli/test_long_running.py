"""Stops of a real process, whose job is in the way in each manner that a job can be."""

import contextlib
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import streamopt

SCRIPT = """
import asyncio, ctypes, runpy, sys, threading, time
stops = runpy.run_path(sys.argv[1])
stops["until_stopped"].__globals__.update(PATIENCE=float(sys.argv[2]))

def say(word):
    print(word, flush=True)

def seize_the_gil():
    ctypes.PyDLL(None).system(b"echo ready; read line")  # until its input is closed

async def job():
    try:
        {work}
    finally:
        say("cleaning")
        {clean_up}

stops["until_stopped"](job())
"""
WAIT = "say('ready'); await asyncio.Future()"


@contextlib.contextmanager
def running(work, clean_up="pass", patience=1000):
    script = SCRIPT.format(work=work, clean_up=clean_up)
    command = [sys.executable, "-c", script, Path(streamopt.__file__).parent / "cli/long_running.py", str(patience)]
    with subprocess.Popen(command, text=True, **dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)) as child:
        try:
            assert child.stdout.readline() == "ready\n"
            yield child
        finally:
            child.kill()


def until_it_no_longer_catches(child, number):
    def caught():
        return int(re.search(r"SigCgt:\s*(\w+)", Path(f"/proc/{child.pid}/status").read_text())[1], 16)

    assert any(not caught() >> number - 1 & 1 for _ in range(500_000))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stop_cleans_up_and_waits_for_no_thread(number):
    with running("threading.Thread(target=time.sleep, args=[1000]).start(); " + WAIT) as child:
        child.send_signal(number)
        assert (child.wait(20), *child.communicate()) == (0, "cleaning\n", "")


@pytest.mark.parametrize(
    ("work", "clean_up", "second"),
    [
        (WAIT, "await asyncio.Future()", signal.SIGINT),
        ("say('ready'); any(False for _ in iter(int, 1))", "pass", signal.SIGINT),
        ("await asyncio.to_thread(seize_the_gil)", "pass", signal.SIGTERM),
    ],
)
def test_a_second_signal_ends_the_process(work, clean_up, second):
    with running(work, clean_up) as child:
        child.send_signal(signal.SIGTERM)
        until_it_no_longer_catches(child, second)
        child.send_signal(second)
        assert child.wait(20) == -second


@pytest.mark.parametrize(("clean_up", "patience"), [("await asyncio.Future()", 0.05), ("seize_the_gil()", 0.2)])
def test_a_clean_up_that_hangs_is_cut_short(clean_up, patience):
    with running(WAIT, clean_up, patience) as child:
        child.send_signal(signal.SIGTERM)
        assert child.wait(20) == 1
        assert "gil" in clean_up or "the rest is skipped" in child.communicate()[1]
