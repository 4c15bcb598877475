import re
import sys
from pathlib import Path

import pytest

from streamopt.bridge.loops import plc_loops
from streamopt.bridge.readings import Readings, telemetry
from streamopt.cli import main
from streamopt.errors import InputError
from streamopt.live.loopfile import Loop

EXAMPLES = Path(__file__).parents[2] / "examples"
TEXTS = {name: (EXAMPLES / f"plc-{name}.toml").read_text() for name in ("modbus", "opcua")}


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("modbus", "write = true", "", "Allow that with write = true"),
        ("modbus", ", bounds = [0.2, 10]", "", "needs bounds = [low, high] for kc"),
        ("modbus", "\nti = {", "\n#", "gains lacks ti"),
        ("modbus", "\nti = {", "\nki = {", "Unknown key 'ki'"),
        ("modbus", "op = 2", "op = 1", "op and sp overlap"),
        ("modbus", "op = 2", "op = 65535", "past the last register"),
        ("modbus", "op = 2", 'op = "2"', "op needs an address"),
        ("modbus", "address = 10,", 'address = 10, area = "input",', "cannot be written"),
        ("modbus", "op = 2", "", "plc: op: Field required"),
        ("modbus", ":5020", ":port", "url must be"),
        ("modbus", "op = 2", 'op = 2\nuser = "me"', "user has no meaning"),
        ("modbus", "[plc]", "[probe]\namplitude = 1\nhold = 9\n[plc]", "cannot probe"),
        ("opcua", "password_env", "password", "does not belong in a loop file"),
        ("opcua", "//127", "//me:PLC_PASSWORD@127", "url cannot hold"),
        ("opcua", 'server_certificate = "plc.der"', "", "needs server_certificate"),
        ("opcua", 'security = "Basic256Sha256"', "", "need a policy"),
    ],
)
def test_a_faulty_table_is_explained(name, old, new, words):
    with pytest.raises(InputError, match=re.escape(words)) as caught:
        Loop.parse(TEXTS[name].replace(old, new))
    assert "PLC_PASSWORD" not in str(caught.value)


def test_files_lie_beside_the_loop_file_and_two_loops_cannot_write_to_one_place(tmp_path):
    (tmp_path / "a.toml").write_text(TEXTS["opcua"].replace("password_env", "password_file"))
    (tmp_path / "PLC_PASSWORD").write_text("secret\n")
    assert plc_loops([tmp_path])[0].plc.password() == "secret"
    (tmp_path / "b.toml").write_text(TEXTS["opcua"].replace('"reactor"', '"copy"'))
    with pytest.raises(InputError, match="would write to one place"):
        plc_loops([tmp_path])
    with pytest.raises(InputError, match=r"no \[plc\] table"):
        plc_loops([EXAMPLES / "device.toml"])


def test_what_cannot_be_read_is_missing_and_an_unread_flag_means_manual():
    loop = Loop.parse(TEXTS["modbus"])

    def sample(**raw):
        good = {"sp": 50.0, "pv": 487.0, "op": 0.0, "manual": 0.0, "kc": 2.0, "ti": 100.0}
        return telemetry(loop, loop.plc, Readings(loop.plc, good | raw, {}))

    assert sample() == pytest.approx({"sp": 50, "pv": 48.7, "op": 0, "manual": False, "kp": 2, "ki": 0.02, "kd": 0})
    assert sample(pv=32767.0, op=-1.6e-23, sp=3e38, manual=None, ti=0.0) == {
        **dict.fromkeys(("sp", "pv", "op")),
        "manual": True,
    }


@pytest.mark.parametrize(("extra", "module"), [("modbus", "pymodbus"), ("opcua", "asyncua")])
def test_a_missing_extra_is_named(extra, module, monkeypatch, capsys, free_port):
    monkeypatch.setitem(sys.modules, module, None)
    file, url = str(EXAMPLES / f"plc-{extra}.toml"), f"mqtt://127.0.0.1:{free_port}"
    monkeypatch.setattr(sys, "argv", ["streamopt", "bridge", file, "--broker", url])
    with pytest.raises(SystemExit, match="2"):
        main()
    assert re.search(f"needs the extra '{extra}'.*install.*{module}", capsys.readouterr().err)
