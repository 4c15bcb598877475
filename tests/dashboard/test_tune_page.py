import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from streamopt.dashboard.tune_page import in_fields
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


def test_every_flag_that_a_message_on_the_page_may_name_has_a_field():
    source = "".join(file.read_text("utf-8") for file in (SAMPLE.parents[1] / "streamopt/tuning").rglob("*.py"))
    never_set_there = {"--details", "--filter-time", "--manual", "--max-", "--present-form", "--pv-factor"}
    assert set(re.findall(r"--[a-z][a-z-]+", in_fields(source))) <= never_set_there
    assert in_fields("Column '--pv' is empty. Give --pv.") == "Column '--pv' is empty. Give “Measurement (pv)”."


def test_an_uploaded_log_gives_gains_a_report_and_a_loop_file(page):
    page.locator("input[type=file]").set_input_files(SAMPLE)
    page.locator(".st-key-tune_chart1 .scatterlayer .point").first.wait_for()
    page.get_by_text("model: gain 1.2 °C per %, lag").wait_for()

    page.get_by_role("slider").nth(1).press("ArrowLeft")  # drops the last of the 240 rows

    form = page.get_by_test_id("stSelectbox").filter(has_text="Form").locator("input")
    form.click()
    form.fill("klipper")
    page.get_by_role("option", name="klipper").click()
    page.get_by_test_id("stCode").filter(has_text="pid_Kp =").wait_for()
    page.locator("[data-test-script-state=notRunning]").wait_for()  # the buttons below are drawn after the gains
    loop = load_loop(download(page, "Download loop file"))
    assert f"pid_Kp = {2.55 * loop.gains.kp:.4g}" in page.get_by_test_id("stCode").inner_text()
    assert "239 rows, from 0 to 716" in download(page, "Download report").read_text(encoding="utf-8")

    comparison, gains = page.locator(".st-key-tune_comparison"), page.get_by_test_id("stCode")
    assert f"{2.55 * loop.gains.kp:.4g}" in comparison.locator("tr", has_text="recommended").inner_text()

    page.get_by_role("slider").last.press("Home")  # the gentlest
    comparison.get_by_text("chosen").wait_for()
    gentle = gains.inner_text()
    assert float(re.search(r"pid_Kp = ([\d.]+)", gentle)[1]) < 2.55 * loop.gains.kp / 1.5

    page.get_by_role("link", name="Benchmarks").click()
    page.get_by_role("heading", name="Benchmarks").wait_for()
    gains.wait_for(state="detached")
    page.get_by_role("link", name="Tune a log").click()
    comparison.get_by_text("chosen").wait_for()
    assert gains.inner_text() == gentle
    assert "239 rows" in download(page, "Download report").read_text(encoding="utf-8")

    page.get_by_label("Present gains").fill("fast")
    page.keyboard.press("Enter")
    page.get_by_text("“Present gains” takes numbers").wait_for()

    page.locator("input[type=file]").set_input_files(
        {"name": "odd.csv", "mimeType": "text/csv", "buffer": b"t,**a**,b\n" + b"1,2,3\n2,3,4\n3,4,5\n"}
    )
    page.get_by_test_id("stText").filter(has_text="**a**").wait_for()
    assert page.get_by_test_id("stException").count() == 0
