"""One step test, in the containers and layouts that people have."""

import bz2
import gzip
import io
import json
import lzma
import subprocess
import sys
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

from streamopt.errors import InputError
from streamopt.tuning.logs import limits, read_log

T = np.arange(120) * 5
OP = np.where((T >= 50) & (T < 350), 60, 20)
PV = np.round(40 + np.convolve(OP - 20, 0.1 * 0.9 ** np.arange(120))[:120] + 0.05 * np.sin(T), 2)
START = datetime(2025, 6, 26, 10, 55)
CHANGES = np.diff(OP, prepend=0) != 0


def lines(row, header="", *, start=START, zone=None, keep=None):
    def moment(t):
        return (start + timedelta(seconds=t)).astimezone(zone) if zone else start + timedelta(seconds=t)

    samples = zip(T.tolist(), OP.tolist(), PV.tolist(), np.ones(120) if keep is None else keep, strict=True)
    rows = [row.format(t=t, op=op, pv=pv, at=moment(t), ms=1000 * t) for t, op, pv, kept in samples if kept]
    return "\n".join([header] * bool(header) + rows) + "\n"


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def matlab(**variables):
    savemat(buffer := io.BytesIO(), variables, do_compression=True)
    return buffer.getvalue()


def workbook():
    book = openpyxl.Workbook()
    for row in [("time", "valve", "level"), *zip(T, OP / 100, PV / 100, strict=True)]:
        book.active.append(row)
    for row in book.active["B2:C121"]:
        for cell in row:
            cell.number_format = "0%"
    book.active["Z100000"] = "stray"
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def ods():
    cell = '<t:table-cell t:value-type="{}" t:value="{}"/>'.format
    head = "".join(f"<t:table-cell><p>{name}</p></t:table-cell>" for name in ("t", "op", "pv"))
    body = [
        cell("float", t) + cell("percentage", u / 100) + cell("float", y) for t, u, y in zip(T, OP, PV, strict=True)
    ]
    rows = "".join(f"<t:table-row>{row}</t:table-row>" for row in [head, *body])
    return zipped({"content.xml": f'<t:table xmlns:t="t" t:name="Run">{rows}</t:table>'})


def local(layout, *utc, zone="Europe/Berlin"):
    return lines(f"{{at:{layout}}},{{op}},{{pv}}", "Time,op,pv", start=datetime(*utc, tzinfo=UTC), zone=ZoneInfo(zone))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(tmp_path / "log", **options)

    return read


CSV = lines("{t},{op},{pv}", "t,op,pv")
FRAME = pd.DataFrame({"t": T, "op": OP, "pv": PV})
FORMS = {
    **{packer.__name__: packer.compress(CSV.encode()) for packer in (gzip, bz2, lzma)},
    "zip of folders": zipped({"a/b/log.csv": CSV, "__MACOSX/a/._log.csv": "x", "a/notes.txt": "x", "a/c/": ""}),
    "zipped workbook": zipped({"log.xlsx": workbook()}),
    "percent cells": workbook(),
    "ods": ods(),
    "mat vectors": matlab(t=T[:, None], u=OP[None], y=PV, gain=2.0, note="text"),
    "mat struct": matlab(run={"time": T, "io": {"heater": OP, "temp": PV}}),
    "mat matrix": matlab(data=np.c_[T, PV, OP]),
    "mat rows": matlab(data=np.array([T, OP, PV])),
    "mat with times": matlab(u=np.c_[T, OP], y=np.c_[T, PV]),
    "a message": CSV.replace("\n10,", "\nWiFi lost, retrying\n10,", 1),
    "prusa": lines("{at:%X} T:{pv} /215.0 B:60.{t} /60.0 T0:{pv} /215.0 @:{op} B@:0 P:33.1 A:30.2"),
    "parquet": FRAME.to_parquet(),
    "parquet index": FRAME.set_index(pd.date_range(START, periods=120, freq="5s", tz="CET"))[["op", "pv"]].to_parquet(),
    "json lines": "connected\n" + FRAME.to_json(orient="records", lines=True) + '{"t": 6',
    "json nested": lines('{{"ts": "{at:%FT%XZ}", "loop": {{"pv": {pv}, "op": {op}}}}}'),
    "json list": FRAME.to_json(orient="records", indent=2),
    "json columns": json.dumps(FRAME.to_dict("list")),
    "json split": FRAME.to_json(orient="split"),
    "tag first": lines("FIC1.PV,{at},{pv},Good\nFIC1.OP,{at},{op},Good", "TagName,DateTime,Value,Quality"),
    "tag last": lines("{pv};{at:%d.%m.%Y;%X};TT_101\n{op};{at:%d.%m.%Y;%X};TV_101", "Wert;Datum;Uhrzeit;Messstelle"),
    "tag without header": lines("{at},oven/temp,{pv}\n{at},oven/heater,{op}"),
    "tag with units": lines("{t},L.PV,{pv},degC\n{t},L.OP,{op},%\n{t},L.MODE,AUTO,", "time,name,value,unit"),
    "tag numbers": lines("{at},7,{pv}\n{at},9,{op}", "time,TagIndex,Val"),
    "tag by tag": lines("{t},op,{op}", "time,signal,value", keep=CHANGES) + lines("{t},pv,{pv}"),
    "a time for each tag": lines("{at};{pv};{at};{op}", "PV Time;PV ValueY;OP Time;OP ValueY"),
    "home assistant": lines("number.valve,{op},{at:%FT%X.000Z}", "entity_id,state,last_changed", keep=CHANGES)
    + "sensor.boiler_temperature,unavailable,2025-06-26T10:50:00.000Z\n"
    + lines("sensor.boiler_temperature,{pv},{at:%FT%X.000Z}"),
    "separate rows": lines("{t},,{pv}\n{t}.1,{op},", "t,op,pv"),
    "along rows": FRAME.T.to_csv(header=False),
    "pairs": "Booting v1.2\nKp=2 Ki=1\n" + lines("millis={ms}, temp={pv}C, pwm={op}"),
    "pairs with units": lines("Time: {t} s | Heater power: {op} % | Temp (C): {pv}"),
    "pair a line": lines("{at:%X}.000 -> Input: {pv}\n{at:%X}.002 -> Output: {op}"),
    "serial table": lines("{at:%X}.000 -> {op},{pv}", "10:54:59.000 -> op,pv"),
    "marlin": lines("{at:%F %X},100 - Send: M105\n{at:%F %X},120 - Recv: ok T:{pv} /80.00 B:22.1 /0.00 @:{op} B@:0"),
    "marlin bed": lines("[{at:%X}] T:21.{t} /0.00 B:{pv} /60.00 @:0 B@:{op} W:?\necho:busy: processing"),
    "marlin tools": lines("{at:%X} T:{pv} /80 T0:21.{t} /0 T1:{pv} /80 @:{op} @0:0 @1:{op}"),
    "klipper": "[extruder]\npid_kp = 22\n"
    + lines(
        "Stats {t}.0: gcodein=0 mcu: srtt=0.001 pi: temp=4{t} heater_bed: target=60 temp={pv} pwm={op} sysload=0.1"
        " extruder: target=0 temp=21.{t} pwm=0.000"
    ),
    "header rows": lines("{t},{op},{pv}", "Tag,TIC1.OP,TIC1.PV\nTime,Steam,Outlet\ns,%,degC"),
    "wrapped header": lines("{t},{op},{pv}", '"Time\n(s)","Heater\n(%)","Temp\n(C)"'),
    "long header": lines("{t},{op},{pv}", "t,op,pv,comment,operator"),
    "short header": lines('"{t}",{t},{op},{pv}', '"t","op","pv"'),
    "side notes": CSV.replace("\n15,", ",,Gain,1.2\n15,").replace("\n50,", ",door opened\n50,"),
    "footer": CSV + "\nAverage,40,55\n120 rows\nExported 2025-06-26, by A, page 1\n",
    "unnamed": lines("{t},{pv},1500,{op}", "Time,T1,power,Q1"),
    "index before time": FRAME.rename(columns={"t": "Time"}).rename_axis("t").to_csv(),
    "capital T": lines("{t},{pv},{op}", "t,T,u"),
    "arduino's view": lines("{t},{pv},{op},60", "t,Input,Output,Setpoint"),
    **{
        layout: lines(f"{{at:{layout}}};{{op}};{{pv}}", "Time;op;pv")
        for layout in (
            *("%Y%m%d%H%M%S", "%y%m%d%H%M%S", "%Y%m%d_%H%M%S", "%Y%m%dT%H%M%SZ", "%H%M%S", "%H.%M.%S", "%X:000"),
            *("%B %d, %Y %I:%M:%S %p", "%a %b %d %X CEST %Y", "%d. Juni %Y %X", "%d/%b/%Y:%X +0200", "%b %d %X"),
        )
    },
    "compact date and clock": lines("{at:%Y%m%d,%H%M%S},{op},{pv}", "Date,Time,op,pv"),
    "compact midnight": lines("{at:%H%M%S},{op},{pv}", "Time,op,pv", start=datetime(2025, 1, 1, 23, 55)),
    "spring": local("%d.%m.%Y %X", 2025, 3, 30, 0, 55),
    "autumn": local("%F %X", 2025, 10, 26, 0, 55),
    "autumn clock": local("%X", 2025, 10, 26, 0, 55),
    "american spring": local("%m/%d/%Y %I:%M:%S %p", 2025, 3, 9, 6, 55, zone="America/New_York"),
    "zone names": local("%F %X %Z", 2025, 11, 2, 5, 55, zone="America/New_York"),
    "offsets": local("%FT%X%z", 2025, 3, 30, 0, 55),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(read, form):
    log = read(FORMS[form])
    np.testing.assert_allclose([log.t, log.op, log.pv], [T, OP, PV], atol=1e-3)


@pytest.mark.parametrize("group", [",", ".", " ", "'", "\u202f"])
@pytest.mark.parametrize("decimals", [0, 1])
def test_thousands(read, group, decimals):
    marks = str.maketrans(",.", group + ("." if group in ",'" else ","))
    rows = [f"{k};{k // 9};{990 + k:,.{decimals}f}".translate(marks) for k in range(30)]
    np.testing.assert_array_equal(read("\n".join(["t;op;pv", *rows])).pv, 990 + np.arange(30))


def test_an_hour_missing_on_another_day_is_a_gap(read):
    assert read(FORMS["spring"].replace("30.03.", "25.03.")).t[-1] == T[-1] + 3600


def test_autumn_with_a_tag_logged_on_change(read):
    rows = [line.split(",") for line in FORMS["autumn"].splitlines()[1:]]
    content = "".join(
        f"{at},op,{op}\n" * int(new) + f"{at},pv,{pv}\n" for (at, op, pv), new in zip(rows, CHANGES, strict=True)
    )
    log = read(content)
    np.testing.assert_allclose([log.t, log.op, log.pv], [T, OP, PV])


def test_a_thermostat_from_home_assistant(read):
    header = "entity_id,state,last_changed,current_temperature,hvac_action,temperature"
    content = lines("climate.hall,heat,{at:%FT%XZ},{pv},<{op}>,21", header)
    log = read(content.replace("<20>", "idle").replace("<60>", "heating"))
    np.testing.assert_allclose([log.op, log.pv, log.sp], [OP == 60, PV, 21 + 0 * T])


def test_words_and_bad_quality(read):
    content = lines("{t},{op},{pv},Good", "t,heater,temp,temp quality").replace(",20,", ",OFF,").replace(",60,", ",On,")
    log = read(content.replace(f"{PV[0]},Good", "0,Bad", 1).replace(f"\n5,OFF,{PV[1]}", "\n5,OFF,Error 502"))
    np.testing.assert_array_equal([log.op, log.pv], [OP == 60, [np.nan, np.nan, *PV[2:]]])


def test_two_heaters_at_work_are_asked_about(read):
    content = lines("Stats {t}: heater_bed: target=60 temp={pv} pwm={op} extruder: target=200 temp=1{pv} pwm=0.{op}")
    with pytest.raises(InputError, match="--pv and --op"):
        read(content)
    log = read(content, pv="extruder")
    assert (log.op[0], log.sp[0], log.full_scale) == (0.2, 200, 1)


def test_names_settle_a_loop_in_manual(read):
    assert read(lines("{t},,{pv},5,{op}", "t,sp,pv,op,other")).op[-1] == 5


def test_an_unnamed_set_point_is_not_taken_for_op(read):
    with pytest.raises(InputError, match="--op"):
        read("\n".join(["t,a,temp", *(f"{t},{u},{u + 0.1 * np.sin(t):.2f}" for t, u in zip(T, OP, strict=True))]))


def test_what_is_too_large_is_refused(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    for form in ("gzip", "zip of folders", "percent cells", "mat matrix", "parquet"):
        with pytest.raises(InputError, match="over the limit"):
            read(FORMS[form])


def test_standard_input_and_no_heavy_imports():
    code = "import sys; from streamopt.tuning.logs import read_log; print(read_log('-').dt, *sys.modules)"
    out = subprocess.run([sys.executable, "-c", code], input=CSV, text=True, capture_output=True, check=True).stdout
    assert out.startswith("5.0") and not {"pandas", "pyarrow", "scipy.io", "openpyxl"} & set(out.split())
