import configparser
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from streamopt.cli import app
from streamopt.errors import InputError
from streamopt.live.loopfile import load_loop

EXAMPLES = Path(__file__).parents[1] / "examples"


def output(name):
    return subprocess.run([sys.executable, EXAMPLES / name], capture_output=True, text=True, check=True).stdout


def test_depot_ends_midway_between_factory_and_customer():
    site = output("depot.py").splitlines()[-1].rpartition("[")[2].rstrip("]").split()
    assert abs(float(site[0]) + 2.5) <= 0.2 and abs(float(site[1])) <= 0.3


def test_knapsack_ends_by_spending_most_of_the_last_budget():
    line = output("knapsack.py").splitlines()[-1]
    assert line.startswith("budget 450:") and 400 <= int(line.split()[-1]) <= 450


def test_the_simple_pid_loop_is_tuned_and_gets_more_gain_when_its_heater_weakens():
    lines = [line.split() for line in output("retune_simple_pid.py").splitlines()]
    sent = [(int(words[0]), float(words[4].rstrip(","))) for words in lines if words[2] == "Sent"]
    before = [kp for t, kp in sent if t < 4000][-1]
    assert before > 2 and sent[-1][1] / before == pytest.approx(1 / 0.55, rel=0.25)


@pytest.mark.parametrize("file", sorted(EXAMPLES.glob("*.toml")), ids=lambda file: file.name)
def test_a_loop_file_loads_with_gains_that_its_device_can_take(file):
    loop = load_loop(file)
    assert loop.rounded(loop.gains) == pytest.approx(loop.gains, rel=0.01)


def test_the_systemd_unit_gives_run_only_flags_that_it_has():
    unit = configparser.ConfigParser(interpolation=None)
    unit.read_string((EXAMPLES / "streamopt.service").read_text().replace("\\\n", ""))
    _, name, *arguments = shlex.split(unit["Service"]["ExecStart"])
    given = typer.main.get_command(app).commands[name].make_context(name, arguments).params
    assert str(given["state"]) == f"%S/{unit['Service']['StateDirectory']}"
    assert given["password_file"] == f"%d/{unit['Service']['LoadCredential'].partition(':')[0]}"
    assert unit["Service"].getint("RestartPreventExitStatus") == InputError.exit_status


def test_every_other_example_is_used_by_a_test():
    tests = "".join(file.read_text() for file in Path(__file__).parent.rglob("test_*.py"))
    files = [file for file in EXAMPLES.iterdir() if file.name[0] not in "._" and file.suffix != ".toml"]
    assert [file.name for file in files if f'{file.name}"' not in tests and f"{file.name}'" not in tests] == []
