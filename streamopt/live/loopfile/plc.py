"""The table that tells `streamopt bridge` where a loop lies in a PLC."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, ValidationError, model_validator

from streamopt.errors import InputError, unknown
from streamopt.live.loopfile.tables import Pair, Table, explain
from streamopt.text import read_text

WORDS = {"int16": 1, "uint16": 1, "int32": 2, "uint32": 2, "float32": 2, "float64": 4}
FLAGS = ("manual", "auto")
_PORTS = {"opc.tcp": 4840, "modbus": 502}
_FILES = ("password_file", "certificate", "private_key", "server_certificate")
_OWN_KEYS = {
    "opc.tcp": {"node", "namespace", "user", "password_env", "security", "security_mode", *_FILES},
    "modbus": {"address", "area", "type", "bit", "unit", "word_order"},
}


class Point(Table):
    """A node or a register. Its value is `raw * scale + offset`, and none if raw is one of `missing`."""

    node: str | None = Field(default=None, min_length=1)
    address: int | None = Field(default=None, ge=0, le=65535)
    area: Literal["holding", "input", "coil", "discrete"] = "holding"
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "float64"] = "float32"
    bit: int | None = Field(default=None, ge=0, le=15)
    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()
    bounds: Pair | None = None

    @classmethod
    def _read(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return {"node" if isinstance(given, str) else "address": given}
        return super()._read(given)

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not self.scale:
            raise InputError("scale cannot be 0.")
        if self.bounds and self.bounds[0] > self.bounds[1]:
            raise InputError("bounds are [low, high].")
        if self.address is not None and self.address + self.size > 65536:
            raise InputError(f"a {self.type} at address {self.address} runs past the last register.")
        return self

    @property
    def is_bit(self) -> bool:
        return self.bit is not None or self.area in ("coil", "discrete")

    @property
    def size(self) -> int:
        """How many Modbus addresses it takes."""
        return 1 if self.is_bit else WORDS[self.type]

    @property
    def places(self) -> list[object]:
        return [self.node] if self.address is None else [(self.area, self.address + n) for n in range(self.size)]


class PlcTable(Table):
    url: str
    write: bool = False
    every: float | None = Field(default=None, ge=0.001)
    timeout: float = Field(default=3.0, gt=0)
    pv: Point
    op: Point
    sp: Point | None = None
    t: Point | None = None
    manual: Point | None = None
    auto: Point | None = None
    gains: dict[str, Point] = Field(default_factory=dict)

    unit: int = Field(default=1, ge=0, le=255)
    word_order: Literal["big", "little"] = "big"

    namespace: str | None = None  # the URI of the nodes that give neither ns= nor nsu=
    user: str | None = None
    password_env: str | None = None
    password_file: str | None = None
    security: Literal["None", "Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] = "None"
    security_mode: Literal["Sign", "SignAndEncrypt"] = "SignAndEncrypt"
    certificate: str | None = None
    private_key: str | None = None
    server_certificate: str | None = None

    @classmethod
    def _read(cls, given: Any) -> Any:
        if isinstance(given, dict) and "password" in given:
            raise InputError("a password does not belong in a loop file. Give password_env or password_file.")
        return super()._read(given)

    @model_validator(mode="wrap")
    @classmethod
    def _naming_the_table(cls, given: Any, validate: Callable[[Any], Self]) -> Self:
        try:
            return validate(given)
        except ValidationError as error:
            raise InputError(f"plc: {explain(error)}") from None

    @property
    def scheme(self) -> str:
        return self.url.partition("://")[0]

    @property
    def server(self) -> tuple[str, int]:
        parts = urlsplit(self.url)
        return parts.hostname or "", parts.port or _PORTS[self.scheme]

    @property
    def points(self) -> dict[str, Point]:
        """Everything that is read, by its name, or by its key in the form."""
        return {name: value for name, value in self if isinstance(value, Point)} | self.gains

    def beside(self, folder: Path) -> Self:
        """The same table, with relative paths taken from this folder."""
        paths = {key: str(folder / path) for key in _FILES if (path := getattr(self, key))}
        return self.model_copy(update=paths)

    def password(self) -> str | None:
        if self.password_env is not None:
            if self.password_env not in os.environ:
                raise InputError("The environment variable that plc.password_env names is not set. Set it.")
            return os.environ[self.password_env]
        if self.password_file is None:
            return None
        return read_text(self.password_file, f"the password file {self.password_file}").rstrip("\n")


def check_plc(loop: Any) -> None:
    """Check the table, and its agreement with the rest of the loop file."""
    if loop.plc is None:
        return
    try:
        if loop.signals or loop.send:
            raise InputError("the bridge uses streamopt's own topics. Remove [signals] and [send].")
        if loop.probe:
            raise InputError("the bridge never moves the set point, so it cannot probe. Remove [probe].")
        _check_url(loop.plc)
        _check_gains(loop.plc, loop)
        _check_points(loop.plc)
        _check_security(loop.plc)
    except InputError as error:
        raise InputError(f"plc: {error}") from None


def _check_url(plc: PlcTable) -> None:
    if "@" in plc.url:
        raise InputError("url cannot hold a user or a password. Give user, and password_env or password_file.")
    try:
        usable = plc.scheme in _PORTS and plc.server[0].encode("idna") and not re.search(r"\s", plc.url)
    except ValueError:
        usable = False
    if not usable:
        raise InputError(f"url must be opc.tcp://HOST:PORT or modbus://HOST:PORT, not {plc.url!r:.80}.")


def _check_gains(plc: PlcTable, loop: Any) -> None:
    keys = loop.convention.keys
    for key in plc.gains:
        if key not in keys:
            raise InputError(f"gains: {unknown('key', key, keys)}")
    needed = [key for n, key in enumerate(keys) if n < len(loop.controller.terms) or loop.gains[n]]
    if (plc.gains or plc.write) and (missing := [key for key in needed if key not in plc.gains]):
        raise InputError(f"gains lacks {', '.join(missing)}. Add it, or set a smaller controller.structure.")
    if loop.mode != "advise" and not plc.write:
        raise InputError(f'mode = "{loop.mode}" sends gains. Allow that with write = true, or set mode = "advise".')
    if plc.write and (unbounded := [key for key, point in plc.gains.items() if not point.bounds]):
        raise InputError(f"write = true needs bounds = [low, high] for {', '.join(unbounded)}.")


def _check_points(plc: PlcTable) -> None:
    foreign = set().union(*(keys for scheme, keys in _OWN_KEYS.items() if scheme != plc.scheme))
    if plc.manual and plc.auto:
        raise InputError("give manual or auto, not both.")
    if wrong := plc.model_fields_set & foreign:
        raise InputError(f"{min(wrong)} has no meaning with {plc.scheme}://. Remove it.")
    places: dict[object, str] = {}
    for name, point in plc.points.items():
        if plc.scheme == "modbus" and point.address is None:
            raise InputError(f"{name} needs an address, such as {name} = 0.")
        if plc.scheme == "opc.tcp" and point.node is None:
            raise InputError(f'{name} needs a node, such as {name} = "ns=2;s=Oven.{name}".')
        if wrong := point.model_fields_set & foreign:
            raise InputError(f"{name}: {min(wrong)} has no meaning with {plc.scheme}://. Remove it.")
        if point.bounds and name not in plc.gains:
            raise InputError(f"{name}: only gains are written, so only they have bounds. Remove them.")
        if point.is_bit and name not in FLAGS:
            raise InputError(f"{name} is a number, and cannot be read from one bit. Give a register.")
        if point.bit is not None and point.area in ("coil", "discrete"):
            raise InputError(f"{name}: bit picks one bit of a register. Remove it.")
        if plc.scheme == "modbus" and name in FLAGS and not point.is_bit and "type" not in point.model_fields_set:
            raise InputError(f'{name} needs area = "coil" or "discrete", a bit, or a type.')
        if plc.write and name in plc.gains and point.area != "holding":
            raise InputError(f"{name} cannot be written in the {point.area} area. Give a holding register.")
        for place in point.places:
            if (other := places.setdefault(place, name)) != name:
                wide = "" if point.node else " A float32, the default type, takes two registers."
                raise InputError(f"{other} and {name} overlap. Give each its own place.{wide}")


def _check_security(plc: PlcTable) -> None:
    if plc.password_env is not None and plc.password_file is not None:
        raise InputError("give password_env or password_file, not both.")
    if (plc.user is None) != (plc.password_env is None and plc.password_file is None):
        raise InputError("user goes with password_env or password_file. Give both, or neither.")
    files = {key: getattr(plc, key) for key in ("certificate", "private_key", "server_certificate")}
    if plc.security != "None" and (missing := [key for key, path in files.items() if not path]):
        raise InputError(f"security = {plc.security!r} needs {', '.join(missing)}.")
    if plc.security == "None" and (any(files.values()) or "security_mode" in plc.model_fields_set):
        raise InputError('certificates and security_mode need a policy, such as security = "Basic256Sha256".')
