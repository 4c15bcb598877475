import pytest

from streamopt import InputError
from streamopt.live.loopfile.loop import Loop, load_loop

LEAST = 'name = "oven"\n[controller]\nkp = 2.0\nki = 0.02\nsample_time = 1.0\n'


def test_defaults():
    loop = Loop.parse(LEAST)
    assert (loop.mode, loop.gains, loop.goal.limits["ms"]) == ("advise", (2.0, 0.02, 0, 0), 1.8)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (LEAST + "sample_tim = 1", "controller: Unknown key 'sample_tim'. Did you mean 'sample_time'"),
        (LEAST + "[limits]\nmax_overshot = 5", "Did you mean 'max_overshoot'"),
        (LEAST + "[limits]\nmax_ms = inf", "cannot be switched off"),
        (LEAST.replace("oven", "a/#"), "goes into topics"),
        (LEAST.replace("2.0", "2,0"), "line 3"),
        (LEAST.replace("2.0", "nan"), "kp must be a finite number"),
        ('mode = "on"\n' + LEAST, "'advise', 'approve' or 'auto'"),
    ],
)
def test_faults_are_named(text, words, tmp_path):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        load_loop(tmp_path / "a.toml")


BAND = 'name = "a"\n[controller]\nform = "tasmota"\npb = 5\nti = 100\nsample_time = 1\noutput = [0, 100]\n'
SIGNALS = '[signals]\npv = "a/pv"\nop = "a/op"\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (LEAST.replace("2.0", "true"), "kp must be a finite number"),
        (LEAST.replace("2.0", '"2"'), "kp must be a finite number"),
        (LEAST.replace("2.0", "9" * 400), "kp has too many digits"),
        (LEAST.replace("1.0", "true"), "controller.sample_time"),
        (LEAST + 'output = ["0", 1]', "controller.output"),
        (LEAST + "[guard]\necho = 0", "guard.echo"),
        (LEAST + "[limits]\nmax_overshoot = true", "must be a number"),
        (LEAST + "span = 100", "no meaning"),
        (BAND + "kp = 1", "Unknown key 'kp'"),
        (BAND.replace("tasmota", "tasmoto"), "Did you mean 'tasmota'"),
        (BAND.replace("ti = 100", "ti = 0"), "leave it out"),
        (BAND.replace("pb = 5", "pb = -5"), "cooling = true"),
        (BAND.replace("100]", "60]"), "needs full_scale"),
        (BAND.replace("tasmota", "series").replace("pb", "kc") + 'structure = "pid"', "cannot express"),
        (LEAST + SIGNALS.replace("a/pv", "a/+"), "wildcards"),
        (LEAST + SIGNALS.replace("a/pv", "a/op"), "same place"),
        ('mode = "auto"\n' + LEAST + SIGNALS, "never be confirmed"),
        (LEAST + SIGNALS + '[send]\ntopic = "a/op"', "already reads"),
        (LEAST + '[send]\ntopic = "a/#"', "wildcards"),
        (BAND + '[send]\ntopics = {pb = "p", ti = "i"}', "lacks td"),
    ],
)
def test_device_faults_are_named(text, words):
    with pytest.raises(InputError, match=words):
        Loop.parse(text)


def test_a_form_implies_a_controller_that_the_file_may_overrule():
    loop = Loop.parse(BAND + "td = 6\ncooling = true")
    assert loop.gains == pytest.approx((-20, -0.2, -120, 2)) and loop.goal.direction == -1
    assert Loop.parse(BAND + "td = 6\ntf = 0").gains.tf == 0
    assert Loop.parse(BAND.replace("tasmota", "series").replace("pb", "kc")).controller.structure == "pi"
    simple = Loop.parse(LEAST + 'form = "simple-pid"').controller
    assert (simple.tf, simple.anti_windup) == (0, "clamp")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_load_as_people_save_them(encoding, newline, tmp_path):
    text = "# in °C\n" + LEAST
    (tmp_path / "a.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    assert load_loop(tmp_path / "a.toml") == Loop.parse(text)


SHARED = 'name = "a"\n[controller]\nkp = 1\nsample_time = 1\nstructure = "p"\n[signals]\n'


def test_a_shared_topic_is_written_once():
    short = """topic = "a/b"
    pv = "x.pv"
    op = { path = "u/v", scale = 100 }
    t = ["a.b", "c"]
    sp = { topic = "a/sp" }
    gains.kp = "kp"
    """
    full = """pv = { topic = "a/b", path = "x.pv" }
    op = { topic = "a/b", path = "u/v", scale = 100 }
    t = { topic = "a/b", path = ["a.b", "c"] }
    sp = "a/sp"
    gains.kp = { topic = "a/b", path = "kp" }
    """
    assert Loop.parse(SHARED + short).signals.sources == Loop.parse(SHARED + full).signals.sources


@pytest.mark.parametrize(
    ("topic", "op", "cause"),
    [('"a"', '"a/op"', "topic of its own"), ('"a/#"', '"op"', "wildcards"), ("1", '"op"', "must be text")],
)
def test_a_misused_shared_topic_is_explained(topic, op, cause):
    with pytest.raises(InputError, match=cause):
        Loop.parse(f'{SHARED}topic = {topic}\npv = "pv"\nop = {op}')
