"""What benchmarks/fuzz.py has found."""

import json
import math

import numpy as np
import pytest

from streamopt.errors import InputError
from streamopt.live.intake import payloads
from streamopt.live.loopfile import Loop
from streamopt.tuning.logs import read_log

pytestmark = pytest.mark.filterwarnings("error")
ROWS = [[t, 20 + t / 4, 10 * (t > 2)] for t in range(8)]
LOOP = 'name = "a"\n[controller]\nsample_time = 1\nkd = 1\n'


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "log").write_text(text)
        return read_log(tmp_path / "log", **options)

    return read


def csv(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


@pytest.mark.parametrize("huge", ["1e308", "-1.7e308", "3.4028235e38"])
def test_a_huge_cell_is_a_missing_one(read, huge):
    log = read(csv("time (h),pv,op", [*ROWS, [8, huge, huge], [9, huge, huge], [huge, 1, 1]]))
    assert log.t.tolist() == [3600 * t for t in range(10)]
    assert np.isnan(log.pv).tolist() == np.isnan(log.op).tolist() == [False] * 8 + [True] * 2
    assert read(csv("time,pv,x", [*ROWS, [8, 22, huge], [9, 22, huge]])).op[7] == 10  # op is found from the data


def test_a_step_is_never_too_small_or_large_to_work_with(read):
    with pytest.raises(InputError, match="never advances"):
        read(csv("time,pv,op", [[f"{t}e-320", pv, op] for t, pv, op in ROWS]))
    for dt in (1e-320, 1e308):
        with pytest.raises(InputError, match="--dt must"):
            read(csv("time,pv,op", ROWS), dt=dt)


def test_more_digits_than_python_converts(read):
    with pytest.raises(InputError, match="not valid JSON"):
        read(json.dumps(ROWS).replace("21.0", "9" * 5000))
    rows = [[*row, 192] for row in ROWS]
    assert read(csv("time,pv,op,quality", [*rows, [8, 22, 10, "9" * 5000]])).pv[-1] == 22


def test_json_with_half_a_character_or_a_stray_row(read):
    lines = [json.dumps({"t": t, "pv": pv, "op \ud800": op, "note": "\ud800"}) for t, pv, op in ROWS]
    assert read("\n".join(lines)).columns["op"] == "column 3 'op ?'"
    assert len(read(json.dumps({"columns": ["t", "pv", "op", []], "data": [*([*x, 0] for x in ROWS), 5]})).t) == 8


def test_a_reading_between_odd_spaces_or_next_to_zero():
    assert [payloads.reading(x) for x in ("\x1f3", "3\x1c", "\u20033", 1e-320, "-1e-320")] == [3, 3, 3, 0, 0]


@pytest.mark.parametrize("line", ["[limits]\nmax_ms = " + "9" * 400, "output = [0, 0x" + "f" * 5000 + "]"], ids=len)
def test_a_loop_file_with_an_integer_beyond_any_float(line):
    with pytest.raises(InputError, match=r"(max_ms|output) has too many digits"):
        Loop.parse(f"{LOOP}kp = 1\n{line}")


def test_the_filter_of_a_tiny_gain_is_finite():
    assert math.isfinite(Loop.parse(f"{LOOP}kp = 1e-320").gains.tf)
