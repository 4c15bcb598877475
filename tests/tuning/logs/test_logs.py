from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from streamopt.errors import InputError
from streamopt.live.loopfile import load_loop
from streamopt.tuning.logs import read_columns, read_log

T, OP, PV = np.arange(12) * 30.0, np.repeat([10.5, 20.25], 6), 999.5 + np.arange(12) / 4
MOMENTS = [datetime(2024, 2, 1, 23, 57) + timedelta(seconds=s) for s in T]  # over midnight


def text(header="time,op,pv", times=T, row="{},{},{}"):
    return "\n".join([header, *(row.format(*cells) for cells in zip(times, OP, PV, strict=True))]).lstrip("\n") + "\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(tmp_path / "log", **options)

    return read


def assert_right(log):
    np.testing.assert_allclose([log.t, log.op, log.pv], [T, OP, PV], atol=1e-3)


FORMS = {
    **{f"delimiter {d!r}": text().replace(",", d) for d in (",", ";", "\t", "|", "   ", " , ")},
    **{f"decimal comma {d!r}": text().replace(",", d).replace(".", ",") for d in (";", "\t", " ")},
    **{code: text("t,op (%),pv (°C)").encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    **{f"line end {end!r}": text().replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n")},
    "thousands": text(row='{},{},"{:,}"'),
    "thousands point": text("t;op;pv", row="{};{};{:_}").replace(".", ",").replace("_", "."),
    "preamble": "Oven 3,,\nDate,2024-02-01,\nRange,0,100\n\n" + text(),
    "units row": text("time,op,pv\nmin,%,°C", T / 60),
    "units in cells": text(row="{},{} %,{} °C"),
    "comments and totals": "# a, b\n" + text("# time,op,pv") + "# end, at 1, 2, 3\nTotal,1,2\n",
    "repeated header": text().replace("\n180.0", "\ntime,op,pv\n180.0"),
    "index": text("id,Time_ms,FIC1.OP,FIC1.PV,mode", [f"{k},{1000 * t}" for k, t in enumerate(T)], "{},{},{},AUTO"),
    "tabs, dates and words": text("when,op,pv,mode", MOMENTS, "{},{},{},Manual").replace(",", "\t"),
    "row count named time": text("time,when,op,pv", [f"{k},{moment}" for k, moment in enumerate(MOMENTS)]),
    "spaces and a unit": text("time (s) op pv", row="{} {} {}"),
    "wide digits": text().replace("999.", "９９９．"),
    "no header": text(""),
    "wide brackets": text("t,valve （%）,flow （l/s）"),
    "ISA tags": text("t,FV_211,FT_211"),
    "plant's view": text("t,input,output"),
    "controller's view": text("t,output,pv"),
    "newest first": "\n".join(["t,op,pv", *text().split()[:0:-1]]),
    "epoch": text(times=T + 1.7e9),
    "epoch ms": text(times=1000 * T + 1.7e12),
    "spreadsheet days": text(times=45323 + T / 86400),
    "date and time": text("date,time,op,pv", [f"{moment:%d.%m.%Y,%X}" for moment in MOMENTS]),
    **{
        layout: text("when,op,pv", [moment.strftime(layout) for moment in MOMENTS])
        for layout in ("%FT%XZ", "%F %X.%f+02:00", "%d/%m/%Y %X", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%y %X", "%X", "%F %R")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_one_log_reads_the_same(read, form):
    assert_right(read(FORMS[form]))


def test_columns_by_number_or_name(read):
    assert_right(read(text(""), time=1, op="2", pv=3))
    assert_right(read(text("a,B (V),c"), dt=30, op="b", pv="c"))


def test_dt_sets_the_unit_and_keeps_the_order(read):
    assert_right(read("\n".join(["t,op,pv", *text(times=T * 1000).split()[:0:-1]]), dt=30))


@pytest.mark.parametrize("cell", ["NULL", "", "Bad", "#N/A", "#DIV/0!", "nan", "inf"])
def test_a_missing_reading_is_not_zero(read, cell):
    np.testing.assert_array_equal(read(text().replace("999.75", cell)).pv, np.where(PV == 999.75, np.nan, PV))


def test_it_says_what_it_took(read):
    assert read(text("Time [min],u,y", T / 60)).columns == {
        "time": "column 1 'Time [min]'; minutes; step 30 s",
        "pv": "column 3 'y'",
        "op": "column 2 'u'",
    }


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "not a table"),
        (b"PK\x03\x04", {}, "Save the log as CSV"),
        (bytes(range(256)) * 9, {}, "not a table"),
        ('{"t": 1, "op": 2, "pv": 3}\n' * 30, {}, "never advances"),
        ('{"t": [1, 2, ', {}, "not valid JSON"),
        (b"\x1f\x8b\x08 cut short", {}, "damaged"),
        (b"MATLAB 5.0 MAT-file" + bytes(200), {}, "MATLAB file"),
        (b"MATLAB 7.3 MAT-file", {}, "'-v7'"),
        (b"PAR1" + bytes(50), {}, "damaged"),
        (text("t,loop,op,pv", [f"{k // 2},{'AB'[k % 2]}" for k in range(12)]), {}, "--pv and --op.*'A op'"),
        (text(), {"encoding": "klingon"}, "--encoding"),
        (text(), {"time_unit": "weeks"}, "--time-unit must"),
        (text(), {"decimal": ";"}, "--decimal must"),
        (text(), {"sheet": 1}, "not a workbook"),
        (text("", range(12)), {}, "--time"),
        (text("id,op,pv"), {}, "--dt"),
        (text("t,op,temp 1,temp 2", row="{0},{1},{2},{2}"), {}, "with --pv. The columns: 1 't', 2 'op'"),
        (text(), {"pv": 4}, "--pv '4' is not"),
        (text(), {"pv": 2, "op": 2}, "different columns"),
        (text(), {"dt": float("nan")}, "--dt must"),
        (text().replace("999.75", "9x9"), {}, "Line 3, column 3 'pv': '9x9' is not a number"),
        (text().replace("999.75", "999,75"), {}, "Line 3 has more cells"),
        (text("t op pv", row="{} {} {}").replace("30.0 10.5", "30.0"), {}, "Line 3 lacks a cell"),
        (text(times=T % 240), {}, "jumps back at line 10"),
        (text(times=0 * T), {}, "never advances"),
        (text(times=[f"{k + 1:02}/02/2024 10:00" for k in range(12)]), {}, "day or the month"),
        (text(times=[f"10:{k:02}" for k in range(12)]), {}, "hours:minutes"),
        ("t,op,pv\n" + "".join(f'{k},1,"1,00{k}"\n' for k in range(9)), {}, "decimal comma or a thousands comma"),
    ],
)
def test_what_is_unclear_is_asked_for(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "flag", "options", "step", "pv"),
    [
        (text(times=T * 1000), "--time-unit", {"time_unit": "ms"}, 30, 999.5),
        (text("time (Std),op,pv"), "--time-unit", {"time_unit": "h"}, 108_000, 999.5),
        (text(times=[f"10:{k:02}" for k in range(12)]), "--time-unit", {"time_unit": "h"}, 60, 999.5),
        (text(times=[f"10:{k:02}" for k in range(12)]), "--time-unit", {"time_unit": "min"}, 1, 999.5),
        (text(times=[f"{k + 1:02}/02/2024" for k in range(12)]), "--dayfirst", {"dayfirst": True}, 86400, 999.5),
        (text(times=[f"02/{k + 1:02}/2024" for k in range(12)]), "--monthfirst", {"dayfirst": False}, 86400, 999.5),
        ("t;op;pv\n" + "".join(f"{k};1;1.125\n" for k in range(12)), "--decimal", {"decimal": "."}, 1, 1.125),
        ("t;op;pv\n" + "".join(f"{k};1;1.125\n" for k in range(12)), "--decimal", {"decimal": ","}, 1, 1125),
    ],
)
def test_the_flag_that_an_error_names_settles_it(read, content, flag, options, step, pv):
    with pytest.raises(InputError, match=flag):
        read(content)
    log = read(content, **options)
    assert (log.dt, log.pv[0]) == (step, pv)


def test_a_code_page(read):
    assert_right(read(text("t,op,Темп").encode("cp1251"), pv="Темп", encoding="cp1251"))


@pytest.mark.parametrize("times", [T, MOMENTS, [x.time() for x in MOMENTS], [timedelta(seconds=s) for s in T]])
def test_a_workbook(tmp_path, times):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active.append(["Notes"])
    sheet = book.create_sheet("Run")
    for row in [["Oven 3"], [], [None, "time", "op", "pv"], *zip([None] * 12, times, OP, PV, strict=True)]:
        sheet.append(row)
    book.save(path)
    assert_right(read_log(path))
    assert read_columns(path) == ["1", "time", "op", "pv"]
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match=r"--sheet.*2 'Run'"):
        read_log(path)
    assert_right(read_log(path, sheet="run"))
    assert_right(read_log(path, sheet=3))


def test_a_loop_file_may_have_a_code_page_in_comments_only(tmp_path):
    path = tmp_path / "loop.toml"
    source = 'name = "{}"  # in °C\n[controller]\nform = "simple-pid"\nkp = 1\nki = 0.1\nkd = 0\nsample_time = 1\n'
    path.write_bytes(source.format("oven").encode("cp1252"))
    assert load_loop(path).name == "oven"
    path.write_bytes(source.format("Öfen").encode("cp1252"))
    with pytest.raises(InputError, match="Save it as UTF-8"):
        load_loop(path)
