"""A loop's registers in a Modbus TCP server."""

import logging
import socket
import struct
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from streamopt.bridge.readings import is_plausible, is_sentinel
from streamopt.errors import InputError, RefusalError
from streamopt.live.loopfile.plc import PlcTable, Point

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it repeats, at every attempt, what the bridge says once

_FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f", "float64": ">d"}
_EXCEPTIONS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 6: "device busy"}
_MISMAPPED, _GATEWAY = (1, 2, 3), (10, 11)
_OTHER_ORDER = {"big": "little", "little": "big"}


class Modbus:
    """Fits `Connection`. Neighbouring points share a request; an address that is not mapped is never touched."""

    def __init__(self, plc: PlcTable) -> None:
        self.notes: dict[str, str] = {}
        self._plc, self._points = plc, plc.points
        self._words: dict[str, list[int]] = {}
        host, port = plc.server
        client = self._client = AsyncModbusTcpClient(host, port=port, timeout=plc.timeout, retries=0, reconnect_delay=0)
        self._readers: dict[str, Callable[..., Awaitable[Any]]] = {
            "holding": client.read_holding_registers,
            "input": client.read_input_registers,
            "coil": client.read_coils,
            "discrete": client.read_discrete_inputs,
        }

    async def connect(self) -> None:
        if not await self._client.connect():
            raise ConnectionError("nothing accepts the connection")
        # Or the system would go on trying after we have closed, and deliver a write when the network is back.
        if transport := self._client.ctx.transport:
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    async def close(self) -> None:
        self._client.close()

    async def read(self) -> dict[str, float | None]:
        self.notes, self._words = {}, {}
        for run in self._runs(self._points):
            await self._read_run(run)
        order = self._plc.word_order
        values = {name: _decode(self._points[name], words, order) for name, words in self._words.items()}
        if self._seem_swapped(values):  # then even the numbers that look right are wrong
            hint = f'the words seem swapped; try word_order = "{_OTHER_ORDER[order]}"'
            self.notes |= {name: hint for name in values if self._points[name].size > 1}
        return {name: None if name in self.notes else values[name] for name in self._points}

    async def _read_run(self, run: list[str]) -> None:
        first, count = self._points[run[0]], sum(self._points[name].size for name in run)
        answer = await self._ask(self._readers[first.area], first.address, count=count)
        if answer.isError():
            if answer.exception_code in _MISMAPPED:
                raise InputError(
                    f"{self._plc.url} refuses to read {', '.join(run)} from {first.area} address {first.address} "
                    f"({_exception(answer)}). Check area and unit. Addresses count from 0, so 40001 is address 0."
                )
            self.notes |= dict.fromkeys(run, f"the PLC answers with {_exception(answer)}")
            return
        words = answer.registers or answer.bits
        if len(words) < count:
            raise ConnectionError("its answer is too short")
        for name in run:
            size = self._points[name].size
            self._words[name], words = words[:size], words[size:]

    def _seem_swapped(self, values: dict[str, float]) -> bool:
        """Whether some float is nonsense, and none would be in the other word order."""
        other = _OTHER_ORDER[self._plc.word_order]
        points = {name: point for name in values if not is_sentinel(point := self._points[name], values[name])}
        return not all(is_plausible(point, values[name]) for name, point in points.items()) and all(
            is_plausible(point, _decode(point, self._words[name], other)) for name, point in points.items()
        )

    def stored(self, name: str, raw: float) -> float:
        point = self._points[name]
        try:
            return _decode(point, _encode(point, raw, "big"), "big")
        except (struct.error, OverflowError):
            raise RefusalError(f"The {point.type} of {name} cannot hold {raw:g}. Check its type and scale.") from None

    async def write(self, raw: Mapping[str, float]) -> None:
        new = {name: _encode(self._points[name], raw[name], self._plc.word_order) for name in raw}
        runs = self._runs(name for name in self._plc.gains if name in new or name in self._words)
        for name in raw:
            if name not in new:
                continue
            run = next(run for run in runs if name in run)
            changed = [n for n, other in enumerate(run) if other in new]
            run = run[changed[0] : changed[-1] + 1]  # a gain between two that change goes along, to keep one request
            words = [word for other in run for word in new.pop(other, None) or self._words[other]]
            address = self._points[run[0]].address
            answer = await self._ask(self._client.write_registers, address, words)
            if answer.isError() and answer.exception_code == 1 and len(words) == 1:  # some know only function 6
                answer = await self._ask(self._client.write_register, address, words[0])
            if answer.isError():
                raise RefusalError(f"The PLC refuses to write {', '.join(run)} ({_exception(answer)}).")

    def _runs(self, names: Iterable[str]) -> list[list[str]]:
        """The points, in groups of neighbours."""
        runs: list[list[str]] = []
        end = None
        for area, address, name in sorted((self._points[n].area, self._points[n].address or 0, n) for n in names):
            if (area, address) != end:
                runs.append([])
            runs[-1].append(name)
            end = area, address + self._points[name].size
        return runs

    async def _ask(self, request: Callable[..., Awaitable[Any]], *arguments: Any, **options: Any) -> Any:
        if not self._client.connected:
            raise ConnectionError("it has closed the connection")
        try:
            answer = await request(*arguments, device_id=self._plc.unit, **options)
        except ModbusException:
            raise ConnectionError(f"unit {self._plc.unit} does not answer") from None
        if answer.isError() and answer.exception_code in _GATEWAY:
            raise ConnectionError(f"the gateway cannot reach unit {self._plc.unit}")
        return answer


def _exception(answer: Any) -> str:
    return _EXCEPTIONS.get(answer.exception_code, f"exception {answer.exception_code}")


def _decode(point: Point, words: list[int], order: str) -> float:
    if point.is_bit:
        return float(words[0] >> (point.bit or 0) & 1)
    data = struct.pack(f">{len(words)}H", *(words if order == "big" else reversed(words)))
    return float(struct.unpack(_FORMATS[point.type], data)[0])


def _encode(point: Point, raw: float, order: str) -> list[int]:
    data = struct.pack(_FORMATS[point.type], raw if point.type.startswith("float") else round(raw))
    words = list(struct.unpack(f">{point.size}H", data))
    return words if order == "big" else words[::-1]
