"""How the long-running commands speak: news on standard output and trouble on standard error, as text or JSON."""

import contextlib
import json
import logging
import sys
import threading
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import typer

from streamopt.cli.long_running import printable
from streamopt.errors import StreamoptError

log = logging.getLogger(__name__)

EPOCH = 1e9  # a loop's clock beyond this is taken for Unix time


class Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        t, loop = getattr(record, "t", None), getattr(record, "loop", None)
        own = None if t is None or t > EPOCH else f"t={t:.10g} s"
        parts = loop, loop and self.formatTime(record, "%H:%M:%S"), own, record.message
        return printable("  ".join(filter(None, parts)))


class Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")[:-6] + "Z",
            "level": record.levelname.lower(),
            "loop": getattr(record, "loop", None),
            "kind": getattr(record, "kind", "log"),
            "message": record.getMessage(),
            "logger": record.name,
            **{key: getattr(record, key) for key in ("t", "state") if hasattr(record, key)},
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


def _uncaught(report: Any) -> None:
    log.error("Uncaught error.", exc_info=report.exc_value)


@contextlib.contextmanager
def logging_as(*, as_json: bool) -> Iterator[None]:
    """Print streamopt's news and everybody's warnings. As JSON, so is an error that ends the block."""
    root, ours = logging.getLogger(), logging.getLogger("streamopt")
    news, trouble = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    news.addFilter(lambda record: record.levelno < logging.WARNING)
    trouble.setLevel(logging.WARNING)
    for handler in (news, trouble):
        handler.setFormatter(Json() if as_json else Text())
    before = root.handlers, ours.level, threading.excepthook, sys.unraisablehook
    root.handlers = [news, trouble]
    ours.setLevel(logging.INFO)
    logging.captureWarnings(as_json)
    if as_json:
        threading.excepthook = sys.unraisablehook = _uncaught
    try:
        yield
    except Exception as error:
        if not as_json:
            raise
        if isinstance(error, StreamoptError):
            log.error("%s", error, extra={"kind": "fatal"})
            raise typer.Exit(error.exit_status) from None
        log.exception("The service has crashed: %r", error, extra={"kind": "fatal"})
        raise typer.Exit(1) from None
    finally:
        root.handlers, level, threading.excepthook, sys.unraisablehook = before
        ours.setLevel(level)
        logging.captureWarnings(False)
