"""One demo, watched in a real browser."""

import signal
import socket
from urllib.parse import urlsplit


def test_the_demo_shows_every_section_and_the_manual_without_an_outside_request(operator, start):
    page, hosts, demo = operator.page, set(), start("demo", "--duration", "240")
    page.on("request", lambda request: hosts.add(urlsplit(request.url).netloc))
    operator.open(demo)
    page.get_by_role("link", name="heater").wait_for()
    assert page.locator(".so-red").count() == 0
    page.get_by_role("link", name="heater").click()
    operator.sees("recent", "sp and pv (°C)")
    for section, chart in {"Advice": "front", "History": "trend", "Optimizer": "moved"}.items():
        operator.section(section)
        page.locator(f".st-key-{chart} .scatterlayer .trace").first.wait_for(state="attached")
        assert page.get_by_test_id("stException").count() == 0

    page.get_by_role("link", name="Manual").click()
    assert page.get_by_role("link", name="its own checks").get_attribute("href") == "manual?page=safety"
    page.get_by_role("link", name="Loop", exact=True).click()
    operator.sees("section-optimizer", "What is the optimizer doing?")

    assert hosts - {""} == {urlsplit(operator.url).netloc}
    demo.send_signal(signal.SIGINT)
    assert (demo.communicate(timeout=60)[1], demo.returncode) == ("", 0)
    with socket.socket() as probe:
        assert probe.connect_ex(("127.0.0.1", urlsplit(operator.url).port)) != 0
