import asyncio
import json
import logging
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("asyncua")

from asyncua import ua
from asyncua.common.utils import ServiceError
from opcua_server import OPEN, URI, OpcUaServer, identity
from plc_plant import GAIN, LOOP, START, assert_retuned, bridged, until

from streamopt.bridge.opcua import Opcua
from streamopt.errors import InputError, RefusalError
from streamopt.live.loopfile import Loop
from streamopt.live.loopfile.plc import PlcTable
from streamopt.live.mqtt.connection import Broker

Policy = ua.SecurityPolicyType
ENCRYPTED = Policy.Basic256Sha256_SignAndEncrypt
SECRET = "pâss wörd"
USERS = {"tuner": SECRET}
LOGIN = {"user": "tuner", "password_env": "PLC_PASSWORD"}
KINDS = ["Float", "Double", "SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64"]


@pytest.fixture(scope="module")
def built():
    async def build():
        server = await OpcUaServer().build()
        for name in ("t", "pv", "op", "sp", "kp", "ki", "kc", "ti"):
            await server.add(name, 0.0)
        for kind in KINDS:
            await server.add(kind, 1, kind)
        await server.add("duration", 1.0, "Double", datatype=ua.NodeId(ua.ObjectIds.Duration))
        await server.add("number", 1, "Int16", datatype=ua.NodeId(ua.ObjectIds.Number))
        await server.add("locked", 1.0, writable=False)
        await server.add("hidden", 1.0)
        await server.node("hidden").unset_attr_bit(ua.AttributeIds.UserAccessLevel, ua.AccessLevel.CurrentRead)
        await server.add("text", "21.5", "String")
        await server.add("array", [1.0, 2.0])
        await server.add('"DB 1"."a;b=c"', True, "Boolean")
        await server.add("clock", datetime(2001, 9, 9, 1, 46, 40, tzinfo=UTC), "DateTime")
        await server.add(70000, 7.0)
        other = await server.server.register_namespace("urn:example:other")
        await server.server.nodes.objects.add_variable(ua.NodeId("pv", other), "pv", 99.0)
        return server

    return asyncio.run(build())


@pytest.fixture
async def server(built, free_port, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", SECRET)
    built.reset(free_port)
    for name, value in {"pv": 21.5, "op": 40.0, "sp": 22.0, "kp": 1.0, "ki": 0.125}.items():
        built.set(name, value)
    yield built
    await built.stop()


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    made = {name: identity(folder, name) for name in ("bridge", "plc", "other")}
    return SimpleNamespace(**made, old=identity(folder, "old", days=0))


def secure(keys, **changes):
    files = {"certificate": keys.bridge.certificate, "private_key": keys.bridge.key}
    files |= {"server_certificate": keys.plc.certificate, "security": "Basic256Sha256"}
    return {key: str(value) for key, value in (files | changes).items()}


@asynccontextmanager
async def connected(server, **keys):
    table = {"url": server.url, "namespace": URI, "pv": "s=pv", "op": "s=op"} | keys
    connection = Opcua(PlcTable.model_validate(table))
    try:
        await connection.connect()
        yield connection
    finally:
        await connection.close()


async def refusal(server, **keys):
    with pytest.raises(InputError) as caught:
        async with connected(server, **keys):
            pass
    return str(caught.value)


async def test_a_plant_is_retuned_through_a_bad_status_and_a_restart(server, keys, mosquitto, caplog):
    table = {"url": server.url, "namespace": URI, "every": 0.002, "write": True} | LOGIN | secure(keys)
    table |= {name: f"s={name}" for name in ("t", "sp", "pv", "op")}
    lines = "\n".join(f"{key} = {json.dumps(value)}" for key, value in table.items())
    gains = 'kc = { node = "s=kc", bounds = [0.1, 5] }\nti = { node = "s=ti", bounds = [5, 100] }'
    loop = Loop.parse(f"{LOOP}[plc]\n{lines}\n[plc.gains]\n{gains}")

    async def put(values):
        for name, value in values.items():
            server.set(name, value, "BadSensorFailure" if (name, value) == ("pv", 5.0) else "Good")

    await put(START)
    await server.start([ENCRYPTED], keys.plc, USERS)
    async with bridged(loop, Broker.parse(mosquitto.url), server.get, put) as rig:
        await rig.sample()
        rig.sensor = lambda values: values | {"pv": 5.0}
        await rig.sample(lambda sample: sample["pv"] is None and sample["op"])
        rig.sensor = None
        await rig.sample()
        await server.stop()
        await until(lambda: "No connection" in caplog.text)
        await server.start([ENCRYPTED], keys.plc, USERS)
        await assert_retuned(rig, server.get)
        model = (await rig.event("model_accepted"))["model"]
    assert model["num"][-1] / model["den"][-1] == pytest.approx(GAIN, rel=0.1)
    assert all(49 < sample["pv"] < 57 for sample in rig.samples if sample["pv"] is not None)
    assert "pv: its status is BadSensorFailure" in caplog.text
    assert server.logins == [("tuner", SECRET)] * 2
    assert set().union(*server.writes) <= {"kc", "ti"}


async def test_a_namespace_is_followed_to_its_new_index(server):
    await server.start()
    array = server.server.nodes.namespace_array
    *first, own, other = await array.read_value()
    await array.write_value([*first, other, own])
    try:
        async with connected(server, op=f"ns={server.index};s=op") as plc:
            assert await plc.read() == {"pv": 99, "op": 40}
    finally:
        await array.write_value([*first, own, other])


async def test_all_points_come_in_one_request_however_their_nodes_are_written(server):
    await server.start()
    points = {"op": f"nsu={URI};s=op", "sp": f"ns={server.index};i=70000", "manual": 's="DB 1"."a;b=c"'}
    async with connected(server, **points, t="s=clock", gains={"kp": "s=kp"}) as plc:
        server.reads.clear()
        assert await plc.read() == {"pv": 21.5, "op": 40, "sp": 7, "t": 1e9, "manual": 1, "kp": 1}
    assert [len(request) for request in server.reads] == [6]
    assert not server.writes


@pytest.mark.parametrize("status", ["BadSensorFailure", "UncertainLastUsableValue", "BadWaitingForInitialData"])
async def test_a_number_with_a_bad_status_is_missing(server, status):
    await server.start()
    server.set("pv", 5.0, status)
    async with connected(server) as plc:
        assert await plc.read() == {"pv": None, "op": 40}
        assert plc.notes == {"pv": f"its status is {status}"}
        server.set("pv", 5.0, "GoodLocalOverride")
        assert await plc.read() == {"pv": 5, "op": 40}
        assert not plc.notes
        server.set("pv", None, kind="Null")
        assert (await plc.read())["pv"] is None


async def test_gains_are_written_at_once_in_each_nodes_own_type(server):
    await server.start()
    kinds = {kind: kind for kind in KINDS} | {"duration": "Double", "number": "Int16"}
    expected = {name: {"Float": float(np.float32(2.7)), "Double": 2.7}.get(kind, 3) for name, kind in kinds.items()}
    async with connected(server, write=True, gains={name: f"s={name}" for name in kinds}) as plc:
        assert {name: plc.stored(name, 2.7) for name in kinds} == expected
        await plc.write(expected)
        assert await plc.read() == expected | {"pv": 21.5, "op": 40}
        assert plc.stored("Int16", 32767.4) == 32767
        for name, raw in [("Int16", 32767.6), ("Byte", -1), ("Float", 1e39), ("Double", np.inf), ("Int32", np.nan)]:
            with pytest.raises(RefusalError, match=f"type {name}, which cannot hold"):
                plc.stored(name, raw)
    [request] = server.writes
    assert {name: variant.VariantType.name for name, variant in request.items()} == kinds


async def test_a_refused_write_names_the_gain(server):
    await server.start()
    async with connected(server, gains={"kp": "s=kp", "ki": "s=locked"}) as plc:
        with pytest.raises(RefusalError, match=r"write ki \(BadUserAccessDenied\)\."):
            await plc.write({"kp": 2.0, "ki": 2.0})


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"pv": "s=pw"}, "pv = 's=pw' is not in the server"),
        ({"pv": "Oven.pv"}, "not a node id"),
        ({"pv": "i=pv"}, "not a node id"),
        ({"pv": "i=-1"}, "not a node id"),
        ({"pv": "ns=0;i=85"}, "not a variable"),
        ({"pv": "s=text"}, "type String"),
        ({"pv": 's="DB 1"."a;b=c"'}, "type Boolean"),
        ({"pv": "s=array"}, "an array"),
        ({"pv": "s=hidden"}, "cannot be read by"),
        ({"write": True, "gains": {"kp": "s=locked"}}, "kp = 's=locked' cannot be written by"),
        ({"namespace": "urn:example:ofen"}, f"Did you mean '{URI}'"),
        ({"namespace": None}, "names no namespace"),
    ],
)
async def test_a_wrong_node_is_named(server, keys, cause):
    await server.start()
    assert cause in await refusal(server, **keys)


async def test_a_lost_server_is_a_connection_error_and_gets_no_write_afterwards(server):
    await server.start()
    async with connected(server, write=True, gains={"kp": "s=kp"}) as plc:
        server.set("pv", None, "BadNodeIdUnknown", "Null")
        with pytest.raises(ConnectionError, match="node of pv"):
            await plc.read()
        await server.stop()
        with pytest.raises(ConnectionError):
            await plc.read()
        await server.start()
        with pytest.raises(ConnectionError):
            await plc.write({"kp": 2.0})
    assert not server.writes


@pytest.mark.parametrize("answer", [b"", b"HTTP/1.1 400 Bad Request\r\n\r\n"])
async def test_a_server_of_another_kind_counts_as_away(free_port, answer):
    async def serve(reader, writer):
        writer.write(answer)
        await reader.read()
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", free_port):
        with pytest.raises(OSError):
            async with connected(SimpleNamespace(url=f"opc.tcp://127.0.0.1:{free_port}"), timeout=0.05):
                pass


@pytest.mark.parametrize(
    ("security", "mode"),
    [("Basic256Sha256", "Sign"), ("Aes128Sha256RsaOaep", "SignAndEncrypt"), ("Aes256Sha256RsaPss", "SignAndEncrypt")],
)
async def test_a_user_logs_in_and_the_password_is_neither_on_the_wire_nor_logged(server, keys, caplog, security, mode):
    await server.start([Policy[f"{security}_{mode}"]], keys.plc, USERS)
    caplog.set_level(logging.DEBUG)
    async with (
        server.tapped() as tap,
        connected(tap, **LOGIN, **secure(keys, security=security, security_mode=mode)) as plc,
    ):
        assert (await plc.read())["pv"] == 21.5
    assert server.logins == [("tuner", SECRET)]
    assert tap.heard and SECRET.encode() not in tap.heard
    assert SECRET not in caplog.text and repr(SECRET.encode()) not in caplog.text


async def test_a_password_goes_without_security_only_if_asked(server):
    await server.start([OPEN], users=USERS)
    async with server.tapped() as tap:
        assert "could read the password" in await refusal(tap, **LOGIN)
        assert not tap.heard
        async with connected(tap, **LOGIN, security="None"):
            assert SECRET.encode() in tap.heard


async def test_a_signed_channel_carries_no_password_in_clear(server, keys):
    await server.start([Policy.Basic256Sha256_Sign], keys.plc, USERS)
    for token in server.server.iserver.endpoints[0].UserIdentityTokens:
        token.SecurityPolicyUri = "http://opcfoundation.org/UA/SecurityPolicy#None"
    assert "in clear" in await refusal(server, **LOGIN, **secure(keys, security_mode="Sign"))
    assert not server.logins


async def test_only_the_holder_of_the_servers_certificate_gets_the_password(server, keys):
    await server.start([OPEN, ENCRYPTED], keys.other, USERS)
    assert "is not the one in" in await refusal(server, **LOGIN, **secure(keys))
    await server.stop()
    await server.start([ENCRYPTED], SimpleNamespace(**vars(keys.plc) | {"key": keys.other.key}), USERS)
    with pytest.raises(ConnectionError, match="no secure channel"):
        async with connected(server, **LOGIN, **secure(keys), timeout=0.3):
            pass
    assert not server.logins


async def test_the_certificate_is_the_user_if_the_server_takes_nothing_else(server, keys):
    await server.start([ENCRYPTED], keys.plc, tokens=[ua.X509IdentityToken])
    async with connected(server, **secure(keys)) as plc:
        assert (await plc.read())["pv"] == 21.5
    assert "takes no user names" in await refusal(server, **LOGIN, **secure(keys))


async def test_wrong_credentials_are_named(server, keys, monkeypatch):
    await server.start([ENCRYPTED], keys.plc, USERS, tokens=[ua.UserNameIdentityToken])
    assert "one of: Basic256Sha256 with SignAndEncrypt." in await refusal(server)
    assert "wants a user" in await refusal(server, **secure(keys))
    for change, cause in [
        ({"private_key": keys.other.key}, "is not the key of"),
        ({"private_key": keys.bridge.certificate}, "is not a private key"),
        ({"certificate": keys.bridge.key}, "is not a certificate"),
        ({"certificate": keys.bridge.key.with_name("absent")}, "No such file"),
        ({"server_certificate": keys.old.certificate}, "is valid only from"),
    ]:
        assert cause in await refusal(server, **LOGIN, **secure(keys, **change))
    monkeypatch.setenv("PLC_PASSWORD", "mistyped")
    message = await refusal(server, **LOGIN, **secure(keys))
    assert "refused the user 'tuner'" in message and "mistyped" not in message


async def test_a_certificate_that_the_server_does_not_trust_is_named(server, keys, monkeypatch):
    async def distrust(*_):
        raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)

    monkeypatch.setattr(server.server.iserver, "certificate_validator", distrust)
    await server.start([ENCRYPTED], keys.plc)
    assert "bridge.der is among its trusted clients" in await refusal(server, **secure(keys))
