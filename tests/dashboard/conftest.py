import json
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import paho.mqtt.client as paho
import pytest


@contextmanager
def _running(*arguments):
    command = [sys.executable, "-m", "streamopt", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                process.send_signal(signal.SIGINT)
                process.communicate(timeout=60)


@pytest.fixture
def start():
    """Starts a streamopt command, which is interrupted when the test ends."""
    with ExitStack() as stack:
        yield lambda *arguments: stack.enter_context(_running(*arguments))


class Operator:
    """A browser's page, with the steps that an operator repeats."""

    def __init__(self, browser):
        self.page = browser.new_page(viewport={"width": 1440, "height": 1200})
        self.page.set_default_timeout(60_000)

    def open(self, process):
        self.url = next(line.split()[1] for line in process.stdout if line.startswith("Dashboard:"))
        self.page.goto(self.url)

    def press(self, label):
        self.page.get_by_role("button", name=label, exact=True).locator("visible=true").first.click()

    def section(self, label):
        self.page.locator(".st-key-loop-section").get_by_text(label).click()

    def confirm(self, answer):
        self.press("Confirm")
        self.page.get_by_role("dialog").wait_for(state="detached")
        return self.sees("answer", answer)

    def sees(self, key, words):
        shown = self.page.locator(f".st-key-{key}", has_text=words)
        shown.wait_for()
        return shown.inner_text()


@pytest.fixture
def operator(chromium):
    return Operator(chromium)


@pytest.fixture
def client(mosquitto):
    """Connected to the broker. `tell` publishes a loop's retained message, as a tuner would."""
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", mosquitto.port)
    client.loop_start()

    def tell(name, leaf, **message):
        stamp = {"wall": time.time()} if leaf == "status" else {}
        client.publish(f"streamopt/{name}/{leaf}", json.dumps(message | stamp), qos=1, retain=True)

    client.tell = tell
    yield client
    client.loop_stop()
    client.disconnect()
