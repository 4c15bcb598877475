import signal
import subprocess
import sys
from pathlib import Path

import pytest

from streamopt.live.loopfile import load_loop

SAMPLE = Path(__file__).parents[2] / "examples" / "heater_step.csv"


@pytest.fixture
def page(mosquitto, chromium, free_port):
    command = [sys.executable, "-m", "streamopt", "dashboard", "--broker", mosquitto.url, "--port", str(free_port)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            page = chromium.new_page(viewport={"width": 1400, "height": 1000})
            page.set_default_timeout(60_000)
            page.goto(next(line.split()[1] for line in server.stdout if line.startswith("Dashboard:")))
            page.get_by_role("link", name="Tune a log").click()
            yield page
        finally:
            server.send_signal(signal.SIGINT)


def download(page, label):
    with page.expect_download() as started:
        page.get_by_role("button", name=label).click()
    return started.value.path()


def test_an_uploaded_log_gives_gains_a_report_and_a_loop_file(page):
    page.locator("input[type=file]").set_input_files(SAMPLE)
    page.locator(".st-key-tune_chart1 .scatterlayer .point").first.wait_for()
    page.get_by_text("model: gain 1.2").wait_for()

    page.get_by_role("slider").last.press("ArrowLeft")  # drops the last of the 240 rows

    form = page.get_by_test_id("stSelectbox").filter(has_text="Form").locator("input")
    form.click()
    form.fill("klipper")
    page.get_by_role("option", name="klipper").click()
    page.get_by_test_id("stCode").filter(has_text="pid_Kp =").wait_for()
    page.locator("[data-test-script-state=notRunning]").wait_for()  # the buttons below are drawn after the gains
    loop = load_loop(download(page, "Download loop file"))
    assert f"pid_Kp = {2.55 * loop.gains.kp:.4g}" in page.get_by_test_id("stCode").inner_text()
    assert "239 rows, from 0 to 716" in download(page, "Download report").read_text(encoding="utf-8")

    page.locator("input[type=file]").set_input_files(
        {"name": "odd.csv", "mimeType": "text/csv", "buffer": b"t,**a**,b\n" + b"1,2,3\n2,3,4\n3,4,5\n"}
    )
    page.get_by_test_id("stText").filter(has_text="**a**").wait_for()
    assert page.get_by_test_id("stException").count() == 0
