"""A loop's points in an OPC UA server. They are polled, since a subscription is silent about a steady value."""

import logging
import math
import re
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any
from urllib.parse import unquote

from asyncua import Node, ua

from streamopt.bridge.opcua_login import Login
from streamopt.errors import InputError, RefusalError, StreamoptError, unknown
from streamopt.live.loopfile.plc import FLAGS, PlcTable

# The types that hold a number, as `struct` knows them.
_NUMBERS = {"Float": "f", "Double": "d", "SByte": "b", "Byte": "B", "Int16": "h", "UInt16": "H"}
_NUMBERS |= {"Int32": "i", "UInt32": "I", "Int64": "q", "UInt64": "Q"}
_NO_NODE = ("BadNodeIdUnknown", "BadNodeIdInvalid")
_NO_WRITING = ("BadUserAccessDenied", "BadWriteNotSupported", "BadServiceUnsupported", "BadTooManyOperations")


class Opcua:
    """A `Connection`. Namespaces, types and rights are looked up at each connection, since a restart may move them."""

    def __init__(self, plc: PlcTable) -> None:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # it logs tracebacks, and requests with their secrets
        self.notes: dict[str, str] = {}
        self._plc = plc
        self._client = Login(plc)
        self._nodes: dict[str, Node] = {}
        self._types: dict[str, str] = {}

    async def connect(self) -> None:
        with _as_connection_error():
            await self._client.log_in()
            namespaces = await self._client.get_namespace_array()
            self._nodes = {name: self._client.get_node(self._node_id(name, namespaces)) for name in self._plc.points}
            wanted = ("Value", "DataType", "ValueRank", "UserAccessLevel")
            columns = [await self._client.read_attributes(self._nodes.values(), ua.AttributeIds[a]) for a in wanted]
            for name, *attributes in zip(self._nodes, *columns, strict=True):
                self._types[name] = await self._checked_type(name, *attributes)

    async def read(self) -> dict[str, float | None]:
        with _as_connection_error():
            readings = dict(zip(self._nodes, await self._client.read_attributes(self._nodes.values()), strict=True))
        self.notes = {}
        for name, reading in readings.items():
            status = _status(reading.StatusCode)
            if status in _NO_NODE:  # a new program was loaded, so everything must be looked up again
                raise ConnectionError(f"the node of {name} has gone")
            if not status.startswith("Good"):  # a number may come with it all the same
                self.notes[name] = f"its status is {status}"
            elif not isinstance(_content(reading), int | float | datetime):
                self.notes[name] = "it holds no number"
        return {name: None if name in self.notes else _number(_content(r)) for name, r in readings.items()}

    def stored(self, name: str, raw: float) -> float:
        layout = "<" + _NUMBERS[self._types[name]]
        with suppress(struct.error, OverflowError):
            if math.isfinite(raw):
                return float(struct.unpack(layout, struct.pack(layout, self._typed(name, raw)))[0])
        raise RefusalError(f"{name} is a node of type {self._types[name]}, which cannot hold {raw:g}.")

    async def write(self, raw: Mapping[str, float]) -> None:
        nodes = [self._nodes[name] for name in raw]
        # A DataValue made here has no timestamps. Given a bare value, asyncua adds one, which many PLCs refuse.
        values = [ua.DataValue(ua.Variant(self._typed(n, v), ua.VariantType[self._types[n]])) for n, v in raw.items()]
        with _as_connection_error():
            try:
                results = await self._client.write_values(nodes, values, raise_on_partial_error=False)
            except ua.UaStatusCodeError as error:
                if _status(ua.StatusCode(error.code)) not in _NO_WRITING:
                    raise
                results = [ua.StatusCode(error.code)] * len(nodes)
            refused = [f"{n} ({_status(code)})" for n, code in zip(raw, results, strict=True) if not code.is_good()]
        if refused:
            raise RefusalError(f"The server refused to write {', '.join(refused)}. Check its rights and ranges.")

    async def close(self) -> None:
        try:
            with suppress(Exception):
                await self._client.disconnect()
        finally:
            self._client.disconnect_socket()

    def _typed(self, name: str, raw: float) -> float:
        return float(raw) if self._types[name] in ("Float", "Double") else round(raw)

    def _wrong(self, name: str, problem: str) -> InputError:
        return InputError(f"plc: {name} = {self._plc.points[name].node!r} {problem}")

    def _node_id(self, name: str, namespaces: list[str]) -> ua.NodeId:
        parts = re.fullmatch(r"(?:ns=(\d{1,4});|nsu=([^;]+);)?([isgb]=.+)", self._plc.points[name].node or "")
        node = None
        with suppress(ua.UaError):
            node = parts and ua.NodeId.from_string(parts[3])
        if not parts or not node or (isinstance(node.Identifier, int) and not 0 <= node.Identifier < 2**32):
            raise self._wrong(name, 'is not a node id. Write it like "nsu=URI;s=Oven.pv" or "ns=2;i=1001".')
        index, uri = parts[1], parts[2] or self._plc.namespace
        if index is None and uri:
            if uri not in namespaces and (uri := unquote(uri)) not in namespaces:
                raise self._wrong(name, f"is not in the server. {unknown('namespace', uri, namespaces)}")
            index = namespaces.index(uri)
        elif index is None:
            raise self._wrong(name, f"names no namespace. Set namespace to one of: {', '.join(namespaces)}.")
        return ua.NodeId(node.Identifier, ua.Int16(int(index)))

    async def _checked_type(
        self, name: str, value: ua.DataValue, datatype: ua.DataValue, rank: ua.DataValue, access: ua.DataValue
    ) -> str:
        """The built-in type of a node, if the node can serve as this point."""
        if _status(datatype.StatusCode) in _NO_NODE:
            raise self._wrong(name, "is not in the server. Copy the node's id from an OPC UA browser.")
        if _status(datatype.StatusCode) == "BadAttributeIdInvalid":
            raise self._wrong(name, "is not a variable. Name the variable inside it that holds the value.")
        who = f"the user {self._plc.user!r}" if self._plc.user else "a client without a user name"
        rights = 3 if _content(access) is None else _content(access)  # bit 0 allows reading, and bit 1 writing
        if not rights & 1 or _status(value.StatusCode) in ("BadUserAccessDenied", "BadNotReadable"):
            raise self._wrong(name, f"cannot be read by {who}. Grant that in the server, or set another user.")
        if self._plc.write and name in self._plc.gains and not rights & 2:
            raise self._wrong(name, f"cannot be written by {who}. Grant that in the server, or set another user.")
        if isinstance(_content(value), list) or _content(rank) in range(32):
            raise self._wrong(name, "is an array. Name a node that holds one value.")
        kind = (await self._nodes[name].read_data_type_as_variant_type()).name
        if kind == "Variant":  # the node takes several types, so keep the one that it holds
            kind = value.Value.VariantType.name if value.Value and _content(value) is not None else "Double"
        if kind not in _NUMBERS and not (kind == "Boolean" and name in FLAGS) and (kind, name) != ("DateTime", "t"):
            raise self._wrong(name, f"is of type {kind}. Name a node that holds a number.")
        return kind


def _status(code: ua.StatusCode | None) -> str:
    """The name of a status, without the flags in its low half. An absent status is good."""
    value = code.value & 0xFFFF0000 if code else 0
    name, _ = ua.status_codes.code_to_name_doc.get(value, (None, None))
    return name or f"{('Good', 'Uncertain', 'Bad', 'Bad')[value >> 30]} {value:#x}"


def _content(reading: ua.DataValue) -> Any:
    return reading.Value.Value if reading.Value else None


def _number(value: float | datetime) -> float:
    return value.timestamp() if isinstance(value, datetime) else float(value)


@contextmanager
def _as_connection_error() -> Iterator[None]:
    try:
        yield
    except (StreamoptError, OSError):
        raise
    except Exception as error:  # asyncua raises plain Exception too
        raise ConnectionError(str(error.__cause__ or error) or type(error).__name__) from None
