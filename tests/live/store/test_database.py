import math
import os
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import pytest

from streamopt.errors import InputError
from streamopt.live.intake.types import Command, Rejected, Sample, Silence
from streamopt.live.store import statefile
from streamopt.live.store.database import FILE, Recorder, StoreError, reading, writing
from streamopt.tuning.model import Model

HOLD = Command(action="hold")


def sample(t):
    return Sample(float(t), 1.0, 2.0, 3.0)


def model(gain):
    return Model([gain], [30, 1], 5)


def test_inputs_come_back_exactly_and_a_name_is_only_data(tmp_path):
    name = "..\\a'; DROP TABLE audit; --"
    items = [
        Sample(0.1 + 0.2, math.nan, -1e-300, 5.0, (1 / 3, 0.0, 2.0), manual=True, gap=True),
        model(math.pi),
        Command(action="apply", model=3, kp=1.0),
        Rejected("ünknown \ud800"),
        Silence(10.5),
    ]
    with writing(tmp_path) as store:
        recorder = Recorder(store, name, "text")
        for item in items:
            recorder.add(item)
        recorder.commit(snapshot={"v": 1})
    files = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    with reading(tmp_path) as store:
        assert repr([item for _, item in store.inputs(1)]) == repr(items)
        assert store.latest(name) == ({"v": 1}, 0.1 + 0.2)
    assert files.keys() == {FILE, "lock"} and files == {file.name: file.read_bytes() for file in tmp_path.iterdir()}


def test_a_commit_is_all_or_nothing(tmp_path):
    with writing(tmp_path) as store:
        store.db.execute("CREATE TRIGGER full BEFORE INSERT ON audit BEGIN SELECT RAISE(FAIL, 'disk full'); END")
        with pytest.raises(StoreError, match="disk full"):
            Recorder(store, "a", "").commit(snapshot={"v": 1}, audit=("sent", {"id": 1}))
        assert store.latest("a") == (None, None)


def test_one_commit_writes_many_loops_or_none_and_a_thread_moves_it_into_the_file(tmp_path):
    with writing(tmp_path) as store, store.checkpointer() as checkpoint:
        recorders = [Recorder(store, name, "") for name in "ab"]
        for t, recorder in enumerate(recorders):
            recorder.handled = recorder.add(sample(t))
        store.db.execute(
            "CREATE TRIGGER f BEFORE INSERT ON inputs WHEN new.session = 2 BEGIN SELECT RAISE(FAIL, ''); END"
        )
        with pytest.raises(StoreError):
            store.commit(recorders)
        assert not list(store.inputs(1))
        store.db.execute("DROP TRIGGER f")
        store.commit(recorders)
        assert not any(recorder.behind for recorder in recorders)
        checkpoint().result()
        with closing(sqlite3.connect(f"{(tmp_path / FILE).as_uri()}?immutable=1", uri=True)) as without_log:
            rows = without_log.execute("SELECT handled, n FROM progress JOIN inputs USING (session)").fetchall()
        assert rows == [(1, 1), (1, 1)]


@pytest.mark.parametrize("table", ["audit", "inputs"])
def test_damage_to_a_large_file_is_found_at_the_start_or_on_reading(tmp_path, monkeypatch, table):
    monkeypatch.setattr(statefile, "CHECKED_WHOLE", 0)
    with writing(tmp_path) as store:
        recorder = Recorder(store, "a", "")
        recorder.add(sample(0))
        recorder.commit()
        (page,) = store.db.execute("SELECT rootpage FROM sqlite_schema WHERE name = ?", [table]).fetchone()
    with (tmp_path / FILE).open("r+b") as file:
        file.seek(4096 * (page - 1))
        file.write(b"\xff" * 4096)
    opened = False
    with pytest.raises(InputError, match="Restore a backup"), writing(tmp_path) as store:
        opened = True
        list(store.inputs(1))
    assert opened == (table == "inputs")


def test_retention_spares_the_audit_trail_and_the_snapshot(tmp_path):
    with writing(tmp_path) as store:
        for _ in range(2):
            recorder = Recorder(store, "a", "")
            recorder.handled = max(recorder.add(sample(t)) for t in range(3000))
            recorder.commit(snapshot={"v": 1}, event=(1, {"kind": "hold"}), audit=("sent", {"id": 1}))
        assert not store.prune(time.time() - 60) and not any(map(store.is_cut, store.sessions()))
        while store.prune(time.time() + 1):
            pass
        (last,) = store.sessions()
        assert store.is_cut(last) and not list(store.inputs(last.id)) and not store.events(last.id)
        assert len(store.audit()) == 2 and store.latest("a") == ({"v": 1}, 2999)


@pytest.mark.parametrize("opener", [reading, writing])
@pytest.mark.parametrize("harm", ["newer", "another program", "text", "truncated", "scrambled"])
def test_an_unusable_file_is_named_and_left_untouched(tmp_path, opener, harm):
    file = tmp_path / FILE
    with writing(tmp_path):
        pass
    whole = file.read_bytes()
    if pragma := {"newer": "user_version = 3", "another program": "application_id = 7"}.get(harm):
        with closing(sqlite3.connect(file)) as db:
            db.execute(f"PRAGMA {pragma}")
    else:
        scrambled = whole[:-4096] + b"\xff" * 4096
        file.write_bytes({"text": b"notes " * 99, "truncated": whole[:6000], "scrambled": scrambled}[harm])
    before = file.read_bytes()
    with pytest.raises(InputError, match=harm if pragma else "Restore a backup"), opener(tmp_path):
        pass
    assert file.read_bytes() == before


def test_format_1_is_read_as_it_is_and_converted_for_writing(tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "samples/0.1.0/state", tmp_path, dirs_exist_ok=True)
    with closing(sqlite3.connect(tmp_path / FILE)) as db:
        name, t, handled = db.execute("SELECT name, t, handled FROM loops, sessions").fetchone()
    for opener, version in (reading, 1), (writing, 2), (reading, 2):
        with opener(tmp_path) as store:
            assert store.db.execute("PRAGMA user_version").fetchone() == (version,)
            assert store.last_time(name) == t > 400 and [session.handled for session in store.sessions()] == [handled]
            assert len(store.audit()) == 5 and not store.unhandled_commands(name)
    with writing(tmp_path) as store:
        recorder = Recorder(store, name, "")
        recorder.add(HOLD)
        recorder.commit()
        assert store.last_time(name) == t and store.unhandled_commands(name) == [HOLD]


def test_a_folder_has_one_writer(tmp_path):
    with writing(tmp_path), pytest.raises(InputError, match="Another streamopt"), writing(tmp_path):
        pass
    with writing(tmp_path) as store:
        assert store.sessions() == []


def test_the_documented_backup_of_a_running_store_is_whole_and_goes_back_to_wal(tmp_path):
    (tmp_path / "restored").mkdir()
    with writing(tmp_path / "state") as store, closing(sqlite3.connect(tmp_path / "state" / FILE)) as other:
        Recorder(store, "oven", "").commit(audit=("sent", {"id": 7}))
        other.execute("VACUUM INTO ?", [str(tmp_path / "restored" / FILE)])
    with writing(tmp_path / "restored") as store:
        assert (store.last_sent("oven")["id"], store.db.execute("PRAGMA journal_mode").fetchone()) == (7, ("wal",))


OPEN_EACH = """
import pathlib, resource, sys
from streamopt.errors import InputError
from streamopt.live.store.database import reading, writing
for folder in map(pathlib.Path, sys.argv[1:]):
    resource.setrlimit(resource.RLIMIT_FSIZE, (0 if "full" in folder.name else -1, -1))
    for opener in (reading, writing):
        try:
            with opener(folder) as store:
                print(len(store.audit()), "row")
        except InputError as error:
            print(error)
"""


def test_a_healthy_store_that_cannot_be_written_is_read_and_the_obstacle_is_named(tmp_path):
    expected = {}
    with writing(tmp_path / "state") as store:
        Recorder(store, "oven", "").commit(audit=("sent", {"id": 7}))
        crashed = shutil.copytree(tmp_path / "state", tmp_path / "crashed")  # its row is only in the log
    for n, (source, lost) in enumerate([(tmp_path / "state", ""), (crashed, ""), (crashed, "*-shm")]):
        full, sealed = (
            shutil.copytree(source, tmp_path / f"{name}{n}", ignore=shutil.ignore_patterns(lost))
            for name in ("full", "sealed")
        )
        for path in (*sealed.iterdir(), sealed):
            path.chmod(0o555)
        expected |= {full: ("1 row", "File too large. Raise"), sealed: ("1 row", "Permission denied")}
    for n, part in enumerate(["", FILE, f"{FILE}-wal"]):
        (shutil.copytree(crashed, tmp_path / f"secret{n}") / part).chmod(0)
        expected[tmp_path / f"secret{n}"] = ("Permission denied",) * 2
    mortal = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.getuid() == 0 else []
    said = subprocess.check_output([*mortal, sys.executable, "-c", OPEN_EACH, *expected], text=True)
    for line, words in zip(said.splitlines(), (x for pair in expected.values() for x in pair), strict=True):
        assert words in line and "backup" not in line
    for folder in expected:
        for path in (folder, *(folder / f"{FILE}{end}" for end in ("", "-wal"))):
            with suppress(FileNotFoundError):
                path.chmod(0o700)
        with reading(folder) as store:
            assert store.last_sent("oven") == {"id": 7}
