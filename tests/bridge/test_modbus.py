import asyncio
import math

import pytest
from modbus_server import ModbusServer
from plc_plant import LOOP, START, assert_retuned, bridged, until
from pymodbus.constants import ExcCodes

from streamopt.bridge.modbus import Modbus
from streamopt.bridge.relay import Relay
from streamopt.errors import InputError
from streamopt.live.loopfile import Loop
from streamopt.live.mqtt.connection import Broker

KC, TI = "kc = { address = 8, bounds = [0.1, 5] }", "ti = { address = 10, bounds = [5, 100] }"
NEW = {"id": 1, "kp": 0.6, "ki": 0.03, "kd": 0.0}


def oven(plc, points="pv = 4\nop = 6", gains=f"{KC}\n{TI}", write=True):
    head = LOOP if write else LOOP.replace("auto", "advise")
    table = f'url = "{plc.url}"\nevery = 0.002\ntimeout = 0.5\nwrite = {str(write).lower()}'
    return Loop.parse(f"{head}[plc]\n{table}\n{points}\n[plc.gains]\n{gains}")


@pytest.fixture
async def plc(free_port):
    server = await ModbusServer(free_port, **START).start()
    yield server
    await server.stop()


@pytest.fixture
def broker(mosquitto, caplog):
    caplog.set_level("INFO", "streamopt.bridge")
    return Broker.parse(mosquitto.url)


async def said(caplog, words):
    await until(lambda: words in caplog.text, 20)


async def test_a_plant_is_retuned_through_swapped_words_a_bad_reading_and_a_restart(plc, broker, caplog):
    loop = oven(plc, "t = 0\nsp = 2\npv = { address = 4, missing = [-999.9] }\nop = 6")
    plc.reorder("little")
    async with bridged(loop, broker, plc.get, plc.put) as rig:
        await said(caplog, 'try word_order = "little"')
        assert not rig.samples
        plc.reorder("big")
        await rig.sample()
        for reading in (-999.9, math.nan):
            rig.sensor = lambda values, pv=reading: values | {"pv": pv}
            await rig.sample(lambda sample: sample["pv"] is None and sample["op"])
            rig.sensor = None
            await rig.sample()
        await plc.stop()
        await said(caplog, "No connection")
        await plc.start()
        await assert_retuned(rig, plc.get)
    assert all(49 < sample["pv"] < 57 for sample in rig.samples if sample["pv"] is not None)
    assert set(plc.writes) <= {(8, 2), (8, 4), (10, 2)}


@pytest.mark.parametrize(
    ("keys", "words", "value"),
    [
        ("pv = 20", [0x41AD, 0x999A], 21.7),
        ('word_order = "little"\npv = 20', [0x999A, 0x41AD], 21.7),
        ('pv = { address = 20, type = "int16", area = "input" }', [0xFFFB], -5),
        ('pv = { address = 20, type = "uint16" }', [0xFFFB], 65531),
        ('pv = { address = 20, type = "int32" }', [0xFFFE, 0], -131072),
        ('word_order = "little"\npv = { address = 20, type = "uint32" }', [1, 0x8000], 2**31 + 1),
        ('pv = { address = 20, type = "float64" }', [0x3FF8, 0, 0, 0], 1.5),
    ],
)
async def test_registers_are_decoded(plc, keys, words, value):
    plc.words[20 : 20 + len(words)] = words
    plc.words[30] = 0b1000
    flag = 'op = { address = 31, type = "int16" }\nmanual = { address = 30, bit = 3 }'
    connection = Modbus(oven(plc, f"{keys}\n{flag}", "", write=False).plc)
    await connection.connect()
    assert await connection.read() == {"pv": pytest.approx(value), "op": 0, "manual": 1}
    await connection.close()


async def test_an_address_that_does_not_exist_ends_the_bridge_with_advice(plc, broker):
    with pytest.raises(InputError, match=r"oven: .* refuses to read pv .*40001 is address 0"):
        await Relay(oven(plc, "pv = 40001\nop = 6"), broker).run()


async def test_gains_are_converted_written_once_and_echoed(plc, broker, caplog):
    async with bridged(oven(plc), broker) as rig:
        assert (await rig.sample())["ki"] == pytest.approx(0.3 / 40)
        for message in ("{", {"kp": True, "ki": 1, "kd": 0}, NEW):
            rig.send(message)
        await rig.sample(lambda sample: sample["ki"] == pytest.approx(0.03))
        assert (plc.get("kc"), plc.get("ti")) == pytest.approx((0.6, 20))
        rig.send(NEW | {"id": 2})
        await asyncio.sleep(0.05)
        rig.send(NEW | {"id": 3, "ki": 0.02})
        await said(caplog, "Wrote and read back kc 0.6, ti 30")
    assert plc.writes == [(8, 4), (10, 2)] and "Ignored a gains message" in caplog.text


async def test_a_gain_between_two_that_change_keeps_them_in_one_request(plc):
    connection = Modbus(oven(plc, gains=f"{KC}\n{TI}\ntd = {{ address = 12, bounds = [0, 9] }}").plc)
    await connection.connect()
    await connection.read()
    await connection.write({"td": 2.0, "kc": 0.5})
    await connection.close()
    assert plc.writes == [(8, 6)] and [plc.get(key) for key in ("kc", "ti", "td")] == [0.5, 40, 2]


def whole(bounds, scale=1):
    return f'{KC}\nti = {{ address = 20, type = "int16", scale = {scale}, bounds = {bounds} }}'


@pytest.mark.parametrize(
    ("options", "change", "words"),
    [
        ({"write": False}, {}, "does not have write = true"),
        ({}, {"kp": 6.0, "ki": 0.3}, "kc is 6, outside its bounds"),
        ({}, {"ki": 0.0}, "ti is 1e+09, outside its bounds"),
        ({}, {"ki": -0.03}, "same sign"),
        ({}, {"kd": 3.0}, "The PLC would run"),
        ({"gains": whole([20.2, 100])}, {"ki": 0.6 / 20.3}, "Once rounded, ti is 20, outside"),
        ({"gains": whole([0, 100])}, {"ki": 0.6 / 0.4}, "infinite gain"),
        ({"gains": whole([0, 100])}, {"ki": 0.6 / 1.4}, "The PLC would run"),
        ({"gains": whole([0, 100], 0.0001)}, {}, "int16 of ti cannot hold"),
        ({"gains": whole([5, 30])}, {}, "present ti is 40"),
        ({"points": 'word_order = "little"\npv = 4\nop = 6'}, {}, "kc cannot be read"),
    ],
)
async def test_gains_that_are_not_allowed_are_not_written(plc, broker, caplog, options, change, words):
    plc.words[20] = 40
    async with bridged(oven(plc, **options), broker) as rig:
        await rig.sample(bool)
        rig.send(NEW | change)
        await said(caplog, words)
    assert plc.writes == []


async def test_stale_gains_are_never_written(plc, broker, mosquitto, caplog):
    async with bridged(oven(plc, write=False), broker) as rig:
        rig.send(NEW, qos=1, retain=True)
    async with bridged(oven(plc), broker) as rig:
        await rig.sample()

        async def hang(*_):
            plc.on_request = None
            rig.send(NEW | {"id": 2})
            await asyncio.sleep(0.7)

        plc.on_request = hang
        await rig.sample(lambda sample: sample["pv"] is None)
        await rig.sample()
        await plc.stop()
        await rig.sample(lambda sample: sample["pv"] is None)
        rig.send(NEW | {"id": 3}, qos=1)
        await said(caplog, "while the PLC gave no samples")
        await plc.start()
        await rig.sample()
        mosquitto.stop()
        mosquitto.start()
        await until(lambda: rig.link.connections == 2)
        await rig.sample()
        assert plc.writes == []
        rig.send(NEW | {"id": 4})
        await said(caplog, "Wrote and read back")


async def test_gains_that_the_plc_changes_are_reported_and_not_written_again(plc, broker, caplog):
    async def overwrite(*_):
        plc.set(ti=40)

    plc.on_request = overwrite
    async with bridged(oven(plc), broker) as rig:
        await rig.sample()
        rig.send(NEW)
        await said(caplog, "but read back kc 0.6, ti 40")
        rig.send(NEW)
        await asyncio.sleep(0.1)
    assert plc.writes == [(8, 4)]


async def test_half_a_write_is_undone(plc, broker, caplog):
    async def protect(address, values):
        return ExcCodes.ILLEGAL_VALUE if values and address == 20 else None

    plc.words[20], plc.on_request = 40, protect
    async with bridged(oven(plc, gains=whole([5, 100])), broker) as rig:
        await rig.sample()
        rig.send(NEW)
        await said(caplog, "refuses to write ti (illegal value)")
    assert plc.writes == [(8, 2), (8, 2)] and plc.get("kc") == pytest.approx(0.3)
