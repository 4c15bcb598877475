"""Every kind of text file that a user gives us, as people save it."""

import sys

import pytest

from streamopt import text
from streamopt.bench.experiment import Experiment
from streamopt.bench.problems.custom import load
from streamopt.cli import app
from streamopt.errors import InputError
from streamopt.live.loopfile import load_loop
from streamopt.live.loopfile.plc import PlcTable
from streamopt.live.mqtt.address import Broker


def plc_password(path):
    return PlcTable.model_construct(password_file=str(path)).password()


def broker_password(path):
    return Broker.parse("mqtt://127.0.0.1", username="me", password_file=str(path)).password


LOOP = 'name = "größe"\n[controller]\nkp = 2.0\nsample_time = 1.0\n'
EXPERIMENT = 'name = "größe"\nproblems = ["df1"]\nalgorithms = ["osd-srs"]\n'
KINDS = [
    (LOOP, lambda path: load_loop(path).name),
    (EXPERIMENT, lambda path: Experiment.read(path).name),
    ("größe\n", plc_password),
    ("größe\n", broker_password),
]


@pytest.mark.parametrize(("content", "read"), KINDS, ids=["loop", "experiment", "plc", "broker"])
def test_a_file_is_read_as_it_was_saved_or_refused_with_the_remedy(content, read, tmp_path, monkeypatch):
    file = tmp_path / "file.toml"
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
        for newline in ("\n", "\r\n", "\r", "\r\r\n"):
            file.write_bytes(content.replace("\n", newline).encode(encoding))
            assert read(file) == "größe"
    for raw in (content.encode("cp1252"), content.encode("utf-16")[:-3]):
        file.write_bytes(raw)
        with pytest.raises(InputError, match="Save it as UTF-8"):
            read(file)
    monkeypatch.setattr(text, "MAX_BYTES", 5)
    for path in (file, tmp_path, tmp_path / "missing.toml", "a\0.toml"):
        with pytest.raises(InputError, match="Check its path"):
            read(path)


@pytest.mark.parametrize(("content", "read"), KINDS[:2], ids=["loop", "experiment"])
def test_toml_may_have_any_code_page_in_a_comment_but_not_any_depth(content, read, tmp_path):
    (file := tmp_path / "file.toml").write_bytes("# 20 °C\n".encode("cp1252") + content.encode())
    assert read(file) == "größe"
    file.write_text("a = " + "[" * 5000)
    with pytest.raises(InputError, match="not valid TOML"):
        read(file)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_problem_file_that_python_cannot_decode_gets_the_remedy(encoding, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "saved.py").write_bytes("unit = '°C'\n".encode(encoding))
    with pytest.raises(InputError, match="save the file as UTF-8"):
        load("saved:problem", None)
    with pytest.raises(InputError, match="save the file as UTF-8"):
        app(["track", "saved.py:problem", "--broker", "mqtt://127.0.0.1:1"], standalone_mode=False)
