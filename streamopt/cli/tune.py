"""`streamopt tune`: a model, a front and one recommended tuning from a logged file or a known model."""

import json
import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer.core import TyperCommand

from streamopt.cli import columns
from streamopt.errors import InputError, StreamoptError

if TYPE_CHECKING:
    from streamopt.tuning.model import Model

_GROUPS = {  # by the parameter that each begins with
    "log": "The log (its columns and layout are usually found unaided)",
    "model": "A known model in place of a log",
    "form": "The controller",
    "focus": "The goal",
    "details": "Output",
}
_EXAMPLES = """\
streamopt tune step.csv
streamopt tune step.csv --pv Temp --op Heater --present 2,0.02
streamopt tune step.csv --form standard --structure pi --focus load
streamopt tune step.csv --details --report step.html --loop-file step.toml
streamopt tune --model 120,400,15 --output-range 0:1 --step 20:70 \\
    --max-overshoot-pv 1 --form klipper"""


class GroupedCommand(TyperCommand):
    """Its help has the options under headings, and examples."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if parameter.name in _GROUPS:
                rows = groups[_GROUPS[parameter.name]] = []
            rows += filter(None, [parameter.get_help_record(ctx)])
        for heading, rows in groups.items():
            with formatter.section(heading):
                formatter.write_dl(rows, col_max=26)
        with formatter.section("Examples"):
            formatter.write("".join(f"  {line}\n" for line in _EXAMPLES.splitlines()))


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def tune(
    log: Annotated[
        Path | None, typer.Argument(metavar="LOG", help="A delimited text file or a workbook.", readable=False)
    ] = None,
    time: columns.Time = None,
    pv: columns.Pv = None,
    op: columns.Op = None,
    sp: columns.Sp = None,
    dt: columns.Dt = None,
    time_unit: columns.TimeUnit = None,
    dayfirst: columns.Dayfirst = None,
    decimal: columns.Decimal = None,
    encoding: columns.Encoding = None,
    sheet: columns.Sheet = None,
    model: Annotated[str | None, _option("K,TAU,DELAY", "A first-order model in place of a log, in seconds.")] = None,
    num: Annotated[str | None, _option("B,..", "Any other model: its numerator, highest power first.")] = None,
    den: Annotated[str | None, _option("A,..", "Its denominator.")] = None,
    delay: Annotated[float | None, _option("S", "Its delay.")] = None,
    form: Annotated[str | None, _option("X", "Tune for this controller; `streamopt list` has the forms.")] = None,
    structure: Annotated[
        Literal["p", "pi", "pid"] | None, typer.Option(help="The controller's terms. [default: pid]")
    ] = None,
    sample_time: Annotated[float | None, _option("S", "The controller's sample time. [default: the log's]")] = None,
    filter_time: Annotated[float | None, _option("S", "A fixed derivative filter time. [default: the form's]")] = None,
    derivative_on: Annotated[
        Literal["measurement", "error"], typer.Option(help="What the derivative acts on.")
    ] = "measurement",
    full_scale: Annotated[float | None, _option("X", "op at full output, for forms with a scale of their own.")] = None,
    span: Annotated[float | None, _option("X", "The width of the sensor's range, for forms in % of span.")] = None,
    pv_factor: Annotated[float, _option("X", "The controller's units in one pv unit: 1.8 for °F from °C.")] = 1.0,
    setpoint_weight: Annotated[
        float | None, _option("B", "A fixed set-point weight, 0 to 1. [default: tuned where the form has one]")
    ] = None,
    present: Annotated[str | None, _option("GAINS", "The gains in use: 2,0.1,0 or kp=2,ki=0.1.")] = None,
    present_form: Annotated[str | None, _option("X", "Their form. [default: --form]")] = None,
    focus: Annotated[
        Literal["balanced", "setpoint", "load"], typer.Option(help="What matters most: set-point steps, loads or both.")
    ] = "balanced",
    output_range: Annotated[str | None, _option("LOW:HIGH", "The actuator's range, in op units.")] = None,
    step: Annotated[str | None, _option("FROM:TO", "The set-point step: two levels, or a size.")] = None,
    operating_point: Annotated[float | None, _option("X", "op at rest before the step.")] = None,
    max_ms: Annotated[float, _option("X", "The highest peak sensitivity; lower is more robust.")] = 1.8,
    max_overshoot: Annotated[float | None, _option("PERCENT", "The most overshoot, in % of the step.")] = None,
    max_overshoot_pv: Annotated[float | None, _option("X", "The most overshoot, in pv units.")] = None,
    max_noise_gain: Annotated[
        float | None, _option("X", "The most that op may jump per unit jump in pv. [default: from the noise]")
    ] = None,
    details: Annotated[
        bool, typer.Option("--details", help="Also print the front, the textbook rules and every form.")
    ] = False,
    report: Annotated[Path | None, _option("F.html", "Write a self-contained report.")] = None,
    loop_file: Annotated[Path | None, _option("F.toml", "Write a loop file for `streamopt run`.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the report or loop file if it exists.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON document: the front message.")] = False,
) -> None:
    """Find PID gains from a logged test or a known model."""
    from streamopt.tuning.advice import number_parsing, wording
    from streamopt.tuning.advice.tune import tune as tune_loop
    from streamopt.tuning.logs import read_log

    def say(lines: Iterable[str]) -> None:
        print(*lines, sep="\n", file=sys.stderr if as_json else sys.stdout, flush=True)

    reading = columns.given(locals())
    name = (log or loop_file or Path("model")).stem
    try:
        check_targets([path for path in (report, loop_file) if path], [log] if log else [], force=force)
        given: dict[str, Any] = {
            "model": _model(model, num, den, delay),
            "present": number_parsing.gains(present),
            "output_range": number_parsing.numbers("--output-range", output_range),
            "step": number_parsing.step(step),
        }
        if (log is None) == (given["model"] is None):
            raise InputError("Give either a log, or a model with --model K,TAU,DELAY or --num and --den.")
        if reading and not log:
            flag = next(iter(reading)).replace("_", "-")
            remedy = "The controller's period is --sample-time." if flag == "dt" else "Leave it out."
            raise InputError(f"--{flag} is for a log, not a model. {remedy}")
        source, units = {}, ("", "")
        if log:
            data = read_log(log, **reading)
            source = {"log": f"{len(data.t)} rows over {data.t[-1]:.6g} s", **data.columns}
            units = wording.unit_in(source["pv"]), wording.unit_in(source["op"])
            say([*wording.labelled(source.items()), ""])
            given |= {"t": data.t, "op": data.op, "pv": data.pv, "sp": data.sp}
            if full_scale is None and output_range is None:
                full_scale = data.full_scale
        advice = tune_loop(
            form=form or "parallel", structure=structure, sample_time=sample_time, filter_time=filter_time,
            derivative_on=derivative_on, present_form=present_form, operating_point=operating_point, max_ms=max_ms,
            max_overshoot=max_overshoot, max_overshoot_pv=max_overshoot_pv, max_noise_gain=max_noise_gain,
            full_scale=full_scale, span=span, pv_factor=pv_factor, focus=focus, setpoint_weight=setpoint_weight,
            **given,
        )  # fmt: skip
        advice = replace(advice, units=units)
        say((f"{'warning':9}{x}" for x in advice.warnings) if as_json else wording.lines(advice, details=details))
        if loop_file:
            say([write(loop_file, advice.loop_file(name), force=force)])
        if report:
            from streamopt.tuning.advice.report import report as render

            say([write(report, render(advice, title=name, source=source), force=force)])
    except StreamoptError as error:
        if as_json:
            print(json.dumps({"v": 1, "loop": name, "points": [], "recommended": None, "error": str(error)}))
        raise
    if as_json:
        print(json.dumps(advice.as_message() | {"loop": name, "source": source}, allow_nan=False))


def _model(first_order: str | None, num: str | None, den: str | None, delay: float | None) -> "Model | None":
    from streamopt.tuning.advice.number_parsing import numbers
    from streamopt.tuning.model import Model

    if (first_order, num, den, delay) == (None,) * 4:
        return None
    if first_order is None and num and den:
        return Model(numbers("--num", num) or (), numbers("--den", den) or (), delay or 0.0)
    values = numbers("--model", first_order) or ()
    if len(values) != 3 or not values[0] or values[1] < 0 or (num, den, delay) != (None,) * 3:
        raise InputError("Give a model as --model K,TAU,DELAY (K not 0, TAU >= 0), or as --num, --den and --delay.")
    return Model(values[:1], (values[1], 1.0), values[2])


def check_targets(paths: list[Path], logs: list[Path], *, force: bool) -> None:
    taken = {log.resolve() for log in logs}
    for path in paths:
        if path.resolve() in taken:
            raise InputError(f"{path} is named twice. Give the log, the report and the loop file a name each.")
        if path.exists() and not force:
            raise InputError(f"{path} exists. Choose another name, or replace it with --force.")
        if not path.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
        taken.add(path.resolve())


def write(path: Path, text: str, *, force: bool) -> str:
    try:
        with path.open("w" if force else "x", encoding="utf-8", errors="replace") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    return f"{'wrote':9}{path}"
