"""Fuzz a parser with atheris: python benchmarks/fuzz.py logs|times|payloads|loops FOLDER [SECONDS]

Anything but a sound result or our own error is a finding, and so is a warning or 3 s of work on one input.
FOLDER keeps the corpus for the next run, and one input for each finding. Give such a file as FOLDER to try it again.
"""

import gzip
import hashlib
import json
import math
import random
import re
import signal
import sys
import tempfile
import traceback
import warnings
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np

OURS = ("tuning.logs", "tuning.model", "tuning.model_text", "tuning.forms", "live.loopfile", "live.intake", "text")
with atheris.instrument_imports(include=[f"streamopt.{name}" for name in OURS], enable_loader_override=False):
    from streamopt.errors import StreamoptError
    from streamopt.live.intake.parser import Parser
    from streamopt.live.intake.payloads import MAX_SECONDS
    from streamopt.live.intake.types import Sample
    from streamopt.live.loopfile import load_loop
    from streamopt.tuning import model_text
    from streamopt.tuning.logs import read_log
    from streamopt.tuning.model import Model

ROOT = Path(__file__).parents[1]
LOOP_FILES = sorted([*ROOT.glob("examples/*.toml"), *ROOT.glob("plants/*.toml")])
LOOPS = [load_loop(file) for file in LOOP_FILES]
ROUTES = [(loop, topic) for loop in LOOPS if loop.signals or loop is LOOPS[0] for topic in Parser(loop).topics]
ROUTES += 10 * ROUTES[:4]  # the native topics
WORD = re.compile(rb'"[^"\n]*"|-?\d[\d.]*|\w+')
NUMBERS = "0 -0.0 -1 60 99 1e-320 1e-160 1e30 1e160 1e308 -1e308 1e999 nan inf -inf Infinity ² ٣ [0,0] [-1e308,1e308]"
OTHERS = r'true null [] {} [[]] ß İ "" "." "#" "{}" "²" "\u0000" "\ud800" "0001-01-01T00:00+23:59" "9999-12-31"'
ODD = [*NUMBERS.split(), *OTHERS.split(), *("9" * digits for digits in (10, 20, 400, 5000))]
OPTIONS = [{}, {}, {"dt": 0.5}, {"time": 1, "pv": 2, "op": 3}, {"time_unit": "h", "dayfirst": True}, {"decimal": ","}]
ROWS = [(t, 20 + t / 4, 10 * (t > 2)) for t in range(8)]
LAYOUTS = [
    ("time,pv,op,sp\n", "{0},{1},{2},5\n"),
    ("# title\nZeit [s];Istwert;Stellgröße [%]\n;°C;%\n", '{0};"{0},5";{2}\r\n'),
    ("date\ttime\ttemp\tpower\n", "31.01.2024\t13:00:0{0}\t{1}\t{2}\n"),
    ("time,tag,value,quality\n", "{0},TIC1.PV,{1},Good\n{0},TIC1.OP,{2},Good\n"),
    ("time,pv,time,op\n", "{0},{1},{0}.5,{2}\n"),
    ("", '{{"t": {0}, "loop": {{"pv": {1}, "op": [{2}]}}}}\n'),
    ("", "13:00:0{0}.120 -> pv={1} C, op: {2} %\n"),
    ("", "{0} {1} {2}\n"),
    ("time,pv,op,quality\n", "{0},{1},{2},192\n"),
    ("", "[{0}] ok T:{1} /200 @:{2}\n"),
    ("", "Stats {0}.1: extruder: target=200 temp={1} pwm=0.{2}\n"),
    ("| t | pv | op |\n|---|---|---|\n", "| {0} | {1} | {2} |\n"),
]
TIMES = [
    *("{}", "170000000{}000", "45000.0000{}", "2024013113000{}", "13000{}", "13.00.0{}", "0{}:30.5", "1 day, 1:00:0{}"),
    *("2024-03-31T01:59:5{}.5+01:00", "1/2/24 1:0{}:00 PM", "Sun Oct 27 02:0{}:00 CEST 2024", "1{} Mar 2024"),
]
RARE_KEYS = """name = "a"
algorithm = "osd-srs"
objectives = ["error", "ms"]
limits = {max_ms = 2, max_overshoot = 5}
search = {kp = [0, 9], ki = [0, 1], step = 1, horizon = 99}
preference = {limits = {overshoot = 5}}
probe = {amplitude = 1, hold = 9}
send = {topic = "b", decimals = 2}
[controller]
kp = 2
ki = 1
kd = 3
sample_time = 1
pv_factor = 2
filter_ratio = 8
weight = 1
rate_limit = 5
derivative_averaging = 3
output = [0, 100]
"""


def log(data: bytes, choice: int) -> None:
    scratch.write_bytes(data)
    read = read_log(scratch, **OPTIONS[choice % len(OPTIONS)])
    assert np.isfinite(read.t).all() and (np.diff(read.t) >= 0).all() and 0 < read.dt < math.inf, "bad times"
    assert all(len(x) == len(read.t) and not np.isinf(x).any() for x in (read.pv, read.op)), "bad values"


def times(data: bytes, choice: int) -> None:
    log(b"".join(b"%s\t%s\n" % (t, b"%d\t1" % n if n else b"pv\top") for n, t in enumerate(data.split(b"\n"))), choice)


def payloads(data: bytes, choice: int) -> None:
    loop, first = ROUTES[choice % len(ROUTES)]
    parser, t = Parser(loop), -math.inf
    topics = parser.readings[1:] if first in parser.readings[1:] else [first]
    for n, payload in enumerate(data.split(b"\n")):
        for item in parser.read(topics[n % len(topics)], payload, False, 1e9 + n):
            if isinstance(item, Sample):
                assert t < item.t and abs(item.t) < 10 * MAX_SECONDS, "bad time"
                assert not np.isinf([*item[1:4], *(item.gains or ())]).any(), "bad values"
                t = item.t
            elif isinstance(item, Model):
                words = model_text.describe(item), model_text.change(Model([1], [9, 1], 1), item)
                assert not re.search(r"\b(nan|inf)\b", " ".join(words)), "bad words"
        parser.missing(strict=True)


def loops(data: bytes, choice: int) -> None:
    scratch.write_bytes(data)
    loop = load_loop(scratch)
    assert np.isfinite(loop.gains).all() and np.isfinite(loop.rounded(loop.gains)).all(), "bad gains"
    Parser(loop).missing(strict=True)


def seeds(target: str) -> list[bytes]:
    if target == "loops":
        texts = [*re.findall(r"(?s)```toml\n(.*?)```", (ROOT / "docs/reference.md").read_text()), RARE_KEYS]
        texts += [file.read_text() for file in LOOP_FILES]
        return [b"\0" + re.sub(r"(?m)(^|\s)#.*", "", text).encode() for text in texts]
    if target == "payloads":
        fields = [{"t": t, "sp": 5, "pv": pv, "op": op, "kp": 2, "ki": 0.1, "manual": False} for t, pv, op in ROWS]
        texts = [
            json.dumps(fields),
            "\n".join(map(json.dumps, fields)),
            '{"t": "2024-01-31T13:00:00Z", "pv": "1", "op": nan}\n{"pv": 1, "op": 2}',
            '{"Time": "2024-01-31T13:00:00", "PID": {"PidPv": 1, "PidSp": 2, "PidPb": 5, "PidTi": 9, "PidTd": 1}}\n'
            * 4,
            "1.5\n2\n3\n4\n5\n6\non\n" * 2,
            '{"num": [-3, 2.0], "den": [30, 11, 1, 0], "delay": 5.0}\n{"num": [2], "den": [30, 1]}',
            '{"action": "apply", "model": 3, "kp": 1.0, "id": "a", "note": "b"}',
            '{"limits": {"overshoot": 5}}\n{"centre": [1, 1.5], "radius": 0.2}\n{"weights": {"ms": 2}}',
        ]
        return [bytes([n]) + text.encode() for n in range(len(ROUTES) - 40) for text in texts]
    if target == "times":
        return [b"\0" + "\n".join(["time", *map(form.format, range(6))]).encode() for form in TIMES]
    texts = [head + "".join(line.format(*row) for row in ROWS) for head, line in LAYOUTS]
    texts += [json.dumps({"data": [dict(zip(("t", "pv", "op"), row, strict=True)) for row in ROWS]})]
    texts += [json.dumps({"columns": ["t", "pv", "op"], "data": ROWS})]
    texts += [json.dumps(dict(zip(("t", "pv", "op"), zip(*ROWS, strict=True), strict=True)))]
    return [b"\0" + x for x in (*map(str.encode, texts), texts[0].encode("utf-16"), gzip.compress(texts[0].encode()))]


def mutate(data: bytes, size: int, seed: int) -> bytes:
    """Changes of single bytes seldom reach an extreme number, so half the time a whole word is replaced."""
    rng, words = random.Random(seed), WORD.findall(data[1:])
    if not words or rng.random() < 0.5:
        return atheris.Mutate(data, size)
    old, new = rng.choice(list(WORD.finditer(data, 1))), rng.choice([*map(str.encode, ODD), *rng.choices(words, k=15)])
    changed = data[1:].replace(old[0], new) if rng.random() < 0.2 else data[1 : old.start()] + new + data[old.end() :]
    return (rng.choice([data[:1], data[:1], rng.randbytes(1)]) + changed)[:size]


def attempt(data: bytes) -> None:
    signal.setitimer(signal.ITIMER_PROF, 3)
    try:
        with suppress(StreamoptError):
            TARGETS[target](data[1:], sum(data[:1]))
    except (Exception, KeyboardInterrupt) as error:  # the timer's, which no `except Exception` swallows
        place = [frame for frame in traceback.extract_tb(error.__traceback__) if str(ROOT) in frame.filename][-1]
        if not (file := found / f"{type(error).__name__}-{Path(place.filename).stem}-{place.lineno}").exists():
            file.write_bytes(data)
            print(f"FOUND {file}: {error!s:.200} in {place.line}", flush=True)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


TARGETS = {"logs": log, "times": times, "payloads": payloads, "loops": loops}

if __name__ == "__main__":
    target, folder, seconds = sys.argv[1], Path(sys.argv[2]), [*sys.argv, 180][3]
    warnings.simplefilter("error")
    if folder.is_file():
        with tempfile.TemporaryDirectory() as temporary:
            scratch, data = Path(temporary, "input"), folder.read_bytes()
            sys.exit(TARGETS[target](data[1:], sum(data[:1])))
    corpus, found, scratch = (folder / target / name for name in ("corpus", "found", "input"))
    corpus.mkdir(parents=True, exist_ok=True)
    found.mkdir(exist_ok=True)
    for seed in seeds(target):
        (corpus / hashlib.sha1(seed).hexdigest()).write_bytes(seed)
    signal.signal(signal.SIGPROF, signal.default_int_handler)
    flags = [f"-max_total_time={seconds}", "-max_len=8000", "-rss_limit_mb=2000", f"-artifact_prefix={found}/"]
    atheris.Setup([sys.argv[0], str(corpus), *flags], attempt, custom_mutator=mutate)
    atheris.Fuzz()
