"""An operator's first two questions, in a real browser. The steps of each follow each other, so each is one test."""

import json
import random
import re
import threading
from pathlib import Path

import pytest

ESPHOME = Path(__file__).parents[2] / "examples" / "esphome.toml"
MARKUP = "<b>*oven* :red[x] & co"


def table(place):
    """The first table there, as columns by their heads."""
    place.locator("table").first.wait_for()
    cells = "table => [...table.rows].map(row => [...row.cells].map(cell => cell.textContent))"
    heads, *rows = place.locator("table").first.evaluate(cells)
    return {head: [row[n] for row in rows] for n, head in enumerate(heads)}


def test_an_operator_finds_the_unwell_loop_and_clears_a_removed_one(operator, client, mosquitto, start, free_port):
    page, sticks = operator.page, f"The valve sticks. {MARKUP}"
    unwell = {"state": "unhealthy", "reason": sticks, "findings": [{"kind": "stiction", "text": sticks}]}
    unwell |= {"figures": {"error_sd": 1.234}, "units": {"pv": "<i>C"}, "controller": {"sample_time": 1}}
    loops = {"a new one": {"state": "waiting"}, "a held one": {"state": "holding"}, MARKUP: unwell}
    client.tell("gone", "status", state="offline")
    operator.open(start("dashboard", "--broker", mosquitto.url, "--port", free_port))

    def report():
        for name, status in loops.items():
            client.tell(name, "status", **status)

    report()
    page.get_by_role("link", name=MARKUP).wait_for()
    assert table(page)["Loop"] == ["gone", MARKUP, "a held one", "a new one"]
    assert page.locator("td .so-blue").inner_text() == "waiting"
    page.get_by_text("Clear a removed loop").click()
    page.wait_for_timeout(700)  # it slides open
    page.locator(".st-key-gone input").click()
    page.get_by_role("option", name="gone").click()
    page.locator("button:enabled", has_text=re.compile("^Clear$")).click()
    page.get_by_role("link", name="gone").wait_for(state="detached")

    report()
    page.set_viewport_size({"width": 390, "height": 800})
    page.get_by_role("link", name=MARKUP).click()
    health = operator.sees("health", "Control error")
    assert health.startswith("No") and sticks in health and "1.23 <i>C" in health
    hold = page.get_by_role("button", name="Hold").locator("visible=true").bounding_box()
    assert 700 < hold["y"] < 800 - hold["height"]
    operator.press("Hold")
    operator.sees("answer", "not yet acknowledged")

    operator.section("Advice")
    operator.sees("advice", "Mend the fault first")
    report()
    page.reload()
    assert sticks in operator.sees("advice", "Mend the fault first")
    mosquitto.stop()
    operator.sees("state", "no connection to the broker")


@pytest.fixture
def incubator(client):
    """The topics of an ESPHome node at rest, which takes and echoes gains. Yields those that it runs."""
    gains, done, noise = {"kp": 0.08, "ki": 0.0008, "kd": 0.0}, threading.Event(), random.Random(0)
    client.on_message = lambda _client, _data, message: gains.update(json.loads(message.payload))
    client.subscribe("incubator/pid/set")

    def run():
        while not done.wait(0.3):
            topics = {f"sensor/pid_{key}": gains[key] for key in ("kp", "ki", "kd")}
            topics |= {"climate/pid/mode": "heat", "climate/pid/target_temperature": 37}
            topics |= {"sensor/pid_heat": noise.gauss(40, 0.01), "sensor/temperature": noise.gauss(37, 0.001)}
            for topic, value in topics.items():
                client.publish(f"incubator/{topic}/state", str(value))

    (thread := threading.Thread(target=run)).start()
    yield gains
    done.set()
    thread.join()


def test_an_operator_retunes_an_esphome_node_in_its_own_gains(operator, client, incubator, mosquitto, start, free_port):
    page, dialog = operator.page, operator.page.get_by_role("dialog")
    service = start("run", ESPHOME, "--broker", mosquitto.url)
    operator.open(start("dashboard", "--broker", mosquitto.url, "--port", free_port))
    page.get_by_role("link", name="incubator").click()
    operator.sees("health", "kp 0.08, ki 0.0008")
    operator.press("Roll back")
    operator.confirm("Refused rollback: there is no model")

    client.tell("incubator", "model", num=[0.1], den=[600, 1], delay=20)
    operator.section("Advice")
    operator.sees("advice", re.compile("Approve the proposed gains.*factor of 3.*0.24", re.S))
    gains = table(page.locator(".st-key-advice"))
    assert (gains["in use"][:2], gains["proposed"][:2]) == (["0.08", "0.0008"], ["0.24", "0.0024"])
    operator.sees("front", "proposed")

    operator.press("Approve")
    assert (table(dialog)["before"], table(dialog)["after"]) == (gains["in use"], gains["proposed"])
    dialog.get_by_text("factor of 3").wait_for()
    dialog.locator(".js-line").nth(7).wait_for(state="attached")  # pv and op, of two steps, before and after
    dialog.get_by_label("Your name").fill("Ana")
    dialog.get_by_label("Note").fill(MARKUP)
    operator.confirm("Sent kp 0.24")
    page.locator(".st-key-advice td:nth-child(2)", has_text="0.24").wait_for()
    assert incubator["kp"] == 0.24

    operator.press("Roll back")
    assert (table(dialog)["before"][0], table(dialog)["after"][0]) == ("0.24", "0.08")
    operator.press("Cancel")
    dialog.wait_for(state="detached")

    def picked():
        return float(re.match(r"kp ([\d.]+)", page.locator(".st-key-picked").inner_text())[1])

    recommended = picked()
    page.get_by_role("slider").press("Home")
    operator.sees("front", "picked")
    page.locator(".st-key-picked", has_not_text=f"kp {recommended:g},").wait_for()
    gentlest = picked()
    assert gentlest < recommended
    point = page.locator(".st-key-front .scatterlayer .trace").first.locator(".point").first
    point.hover(force=True)
    page.wait_for_timeout(150)
    point.click(force=True)
    page.locator(".st-key-picked", has_not_text=f"kp {gentlest:g},").wait_for()
    assert picked() > gentlest
    operator.press("Apply")
    operator.confirm("chosen by")
    page.locator(".st-key-advice td:nth-child(2)", has_text=re.compile("^0.24$")).wait_for(state="detached")
    assert incubator["kp"] == pytest.approx(picked(), rel=0.01)

    page.get_by_text("Set a preference").click()
    page.locator(".st-key-limit-incubator-ms input").fill("1.45")
    page.keyboard.press("Enter")
    operator.press("Set preference")
    dialog.get_by_text("Ms at most 1.45").wait_for()
    operator.confirm("at most 1.45")
    operator.sees("front", "preference")

    operator.section("History")
    assert MARKUP in operator.sees("audit", "Ana")
    assert page.get_by_test_id("stException").count() == 0
    service.kill()
    operator.sees("state", re.compile("offline.*is old", re.S))
    page.locator("button:disabled", has_text="Hold").first.wait_for(state="attached")
