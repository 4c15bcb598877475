import pytest

from streamopt.errors import InputError
from streamopt.live.loopfile.fleet import load_loops


def write(path, name, mode="auto", more=""):
    path.write_text(f'name = "{name}"\nmode = "{mode}"\ncontroller = {{kp = 2.0, sample_time = 1.0}}\n{more}')


def test_a_folder_gives_its_loop_files_once_and_nothing_else(tmp_path):
    write(tmp_path / "b.toml", "kiln")
    write(tmp_path / "A.TOML", "oven")
    (tmp_path / "old").mkdir()
    for litter in ("b.toml~", "b.toml.bak", ".b.toml", ".#b.toml", "#b.toml#", "~b.toml", "notes.txt", "old/c.toml"):
        (tmp_path / litter).write_text("[")
    assert [loop.name for loop in load_loops([tmp_path, tmp_path / "old/../b.toml"])] == ["oven", "kiln"]


def test_an_empty_folder_a_bad_file_and_a_shared_name_are_named(tmp_path):
    with pytest.raises(InputError, match=f"no loop files.*{tmp_path.name}"):
        load_loops([tmp_path])
    write(tmp_path / "a.toml", "oven")
    (tmp_path / "b.toml").write_text("[")
    with pytest.raises(InputError, match=r"b\.toml: This is not valid TOML"):
        load_loops([tmp_path])
    write(tmp_path / "b.toml", "oven")
    with pytest.raises(InputError, match=r"a\.toml and .*b\.toml are both named 'oven'"):
        load_loops([tmp_path])


@pytest.mark.parametrize("topic", ["device/set", "streamopt/oven/gains"])
def test_one_device_takes_gains_from_one_loop(tmp_path, topic):
    write(tmp_path / "a.toml", "oven", more='send.topic = "device/set"')
    write(tmp_path / "b.toml", "kiln", more=f'send.topic = "{topic}"')
    with pytest.raises(InputError, match=rf"a\.toml and .*b\.toml would both send gains on '{topic}'"):
        load_loops([tmp_path])
    write(tmp_path / "b.toml", "kiln", "advise", f'send.topic = "{topic}"')
    assert len(load_loops([tmp_path])) == 2
