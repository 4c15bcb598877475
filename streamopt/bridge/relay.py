"""One loop in a PLC, made to behave as a device on MQTT."""

import asyncio
import contextlib
import logging
import math
import time
from importlib.util import find_spec
from typing import NamedTuple

from streamopt.bridge.connection import Connection
from streamopt.bridge.gains import GainsMessage, changes, same
from streamopt.bridge.readings import Readings, telemetry
from streamopt.errors import InputError, RefusalError, missing_extra
from streamopt.live.loopfile import Loop
from streamopt.live.loopfile.plc import PlcTable
from streamopt.live.mqtt.connection import FIRST_RETRY, LAST_RETRY, Broker, Link

log = logging.getLogger(__name__)


def connection_type(plc: PlcTable) -> type[Connection]:
    if plc.scheme == "modbus":
        if not find_spec("pymodbus"):
            raise missing_extra("Modbus", "modbus")
        from streamopt.bridge.modbus import Modbus

        return Modbus
    if not find_spec("asyncua"):
        raise missing_extra("OPC UA", "opcua")
    from streamopt.bridge.opcua import Opcua

    return Opcua


def _end_if_cancelled() -> None:
    """The PLC libraries use `asyncio.wait_for`, which in Python 3.11 loses a cancellation that meets an answer."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


class _Order(NamedTuple):
    message: GainsMessage
    arrival: float


class Relay:
    """Publishes what the PLC holds, and writes the gains that arrive while it answers, if the loop file allows."""

    def __init__(self, loop: Loop, broker: Broker) -> None:
        assert loop.plc
        self._loop, self._plc = loop, loop.plc
        self._open = connection_type(loop.plc)
        self._every = loop.plc.every or loop.controller.sample_time
        self._root = f"streamopt/{loop.name}/"
        topics = [self._root + "gains"]
        self._link = Link(broker, topics, self._hear, bulk=topics)  # at QoS 0, no broker keeps them for later
        self._order: _Order | None = None
        self._ordered = asyncio.Event()
        self._written: GainsMessage | None = None
        self._t: float | None = None
        self._sampled = -math.inf
        self._said: dict[str, str] = {}

    async def run(self) -> None:
        """Run until cancelled. A first attempt that shows a fault in the loop file raises InputError."""
        pause, first = FIRST_RETRY, True
        async with self._link:
            while True:
                connection = self._open(self._plc)
                try:
                    await connection.connect()
                    await self._read(connection)
                    pause, first = FIRST_RETRY, False
                    access = "Gains may be written" if self._plc.write else "Nothing will be written"
                    self._say("plc", f"Reading {self._plc.url} every {self._every:g} s. {access}.", logging.INFO)
                    await self._poll(connection)
                except InputError as error:
                    if first:
                        raise InputError(f"{self._loop.name}: {error}") from None
                    self._say("plc", f"{error} Trying again until it works.")
                except OSError as error:
                    cause = str(error).rstrip(".") or "it does not answer"
                    self._say("plc", f"No connection to {self._plc.url} ({cause}). Trying again until it works.")
                finally:
                    self._lose()
                    await connection.close()
                _end_if_cancelled()
                await asyncio.sleep(pause)
                pause, first = min(2 * pause, LAST_RETRY), False

    async def _poll(self, connection: Connection) -> None:
        due = time.monotonic()
        while True:
            if self._order is None:
                self._ordered.clear()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(due - time.monotonic()):
                        await self._ordered.wait()
            if (now := time.monotonic()) >= due:
                due += self._every * (1 + (now - due) // self._every)
                self._publish(await self._read(connection))
            if order := self._order:
                self._order = None
                try:
                    await self._obey(connection, order)
                except RefusalError as error:
                    self._refuse(order.message, str(error))

    async def _read(self, connection: Connection) -> Readings:
        raw = await connection.read()
        _end_if_cancelled()
        return Readings(self._plc, raw, connection.notes)

    def _publish(self, readings: Readings) -> None:
        sample = telemetry(self._loop, self._plc, readings)
        self._report(readings.faults)
        t = readings.values.get("t") if self._plc.t else time.time()
        if t is None:
            self._lose()
        elif t != self._t:
            self._t, self._sampled = t, time.monotonic()
            self._link.publish(self._root + "telemetry", {"t": t} | sample, perishable=True)

    def _lose(self) -> None:
        """Take no gains until the next sample, and send one missing reading, so that the service holds at once."""
        if self._t is not None and self._sampled > -math.inf:
            blank = {"t": math.nextafter(self._t, math.inf), "pv": None, "op": None}
            self._link.publish(self._root + "telemetry", blank, perishable=True)
        self._order, self._written, self._sampled = None, None, -math.inf

    def _hear(self, _topic: str, payload: bytes, retained: bool) -> None:
        if retained or not payload:
            return
        try:
            message = GainsMessage.read(payload)
        except InputError as error:
            return self._say("gains", f"Ignored a gains message: {error}.")
        now, usual = time.monotonic(), max(self._every, self._loop.controller.sample_time)
        if not self._plc.write:
            self._refuse(message, "[plc] does not have write = true.")
        elif now - self._sampled > usual + self._plc.timeout:
            self._refuse(message, "They came while the PLC gave no samples.")
        else:
            self._order = _Order(message, now)
            self._ordered.set()

    async def _obey(self, connection: Connection, order: _Order) -> None:
        if order.message == self._written:  # repeated for want of an echo, which would wear out an EEPROM
            return
        before = await self._read(connection)
        if self._order:  # later gains have come meanwhile
            return
        if time.monotonic() - order.arrival > self._plc.timeout:
            raise RefusalError("The PLC was too slow to answer.")
        try:
            raw = changes(self._loop, self._plc, order.message.gains, before, connection.stored)
        except InputError as error:
            raise RefusalError(str(error)) from None
        if not raw:
            return
        try:
            await connection.write(raw)
        except RefusalError:
            await self._undo(connection, order.message, raw, before)
            raise
        self._written = order.message if order.message.id is not None else None
        after = await self._read(connection)
        held = ", ".join(f"{key} {after.values.get(key, math.nan):.6g}" for key in self._plc.gains)
        if all(same(raw[key], after.raw.get(key)) for key in raw):
            self._say("gains", f"Wrote and read back {held}.", logging.INFO)
        else:
            words = self._loop.convention.words(order.message.gains)
            self._say("gains", f"Wrote {words}, but read back {held}. The PLC's program may limit or overwrite them.")

    async def _undo(self, plc: Connection, message: GainsMessage, raw: dict[str, float], before: Readings) -> None:
        """Put back what a refused write has changed, or the PLC would run a mixture of two tunings."""
        after = await self._read(plc)
        if taken := {key: before.raw[key] for key in reversed(raw) if not same(before.raw[key], after.raw.get(key))}:
            self._written = message
            try:
                await plc.write(taken)
            except RefusalError as error:
                raise RefusalError(f"The PLC took only {', '.join(taken)}, and will not go back: {error}") from None

    def _refuse(self, message: GainsMessage, cause: str) -> None:
        self._say("gains", f"Did not set {self._loop.convention.words(message.gains)}. {cause}")

    def _report(self, faults: dict[str, str]) -> None:
        names: dict[str, list[str]] = {}
        for name, cause in faults.items():
            names.setdefault(cause, []).append(name)
        if faults:
            self._say("points", " ".join(f"No reading of {', '.join(n)}: {cause}." for cause, n in names.items()))
        elif "points" in self._said:
            self._say("points", "Everything can be read again.", logging.INFO)

    def _say(self, subject: str, text: str, level: int = logging.WARNING) -> None:
        """Log this, unless it is the last thing said on the subject."""
        if self._said.get(subject) != text:
            self._said[subject] = text
            log.log(level, "%s", text, extra={"loop": self._loop.name, "kind": subject})
