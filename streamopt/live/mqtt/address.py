"""Where a broker listens, and what it takes to be let in."""

import os
import ssl
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self
from urllib.parse import urlsplit

from streamopt.errors import InputError
from streamopt.text import read_text

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_SETTINGS = ("username", "password", "password_file", "ca_file", "cert_file", "key_file")


def _variable(setting: str) -> str:
    return f"STREAMOPT_{setting.upper()}"


@dataclass(frozen=True)
class Broker:
    """A broker's address and credentials. `str()` gives its URL; neither that nor `repr()` shows the password."""

    host: str
    port: int = 1883
    tls: bool = field(default=False, kw_only=True)
    username: str | None = field(default=None, kw_only=True)
    password: str | None = field(default=None, kw_only=True, repr=False)
    ca_file: str | None = field(default=None, kw_only=True)
    cert_file: str | None = field(default=None, kw_only=True)
    key_file: str | None = field(default=None, kw_only=True)

    @classmethod
    def parse(
        cls,
        url: str,
        *,
        username: str | None = None,
        password_file: str | None = None,
        ca_file: str | None = None,
        cert_file: str | None = None,
        key_file: str | None = None,
    ) -> Self:
        """Read mqtt://HOST[:PORT] or mqtts://HOST[:PORT].

        An option left out comes from the environment: STREAMOPT_USERNAME, STREAMOPT_CA_FILE and so on. Without a
        password file, the password is STREAMOPT_PASSWORD.
        """
        host, port, tls = _split(url)
        password_file = _setting("password_file", password_file)
        broker = cls(
            host,
            port,
            tls=tls,
            username=_setting("username", username),
            password=_read_password(password_file) if password_file else _setting("password", None),
            ca_file=_setting("ca_file", ca_file),
            cert_file=_setting("cert_file", cert_file),
            key_file=_setting("key_file", key_file),
        )
        broker._check()
        return broker

    def _check(self) -> None:
        if self.password and not self.username:
            raise InputError("A password needs a user name: give --username or set STREAMOPT_USERNAME.")
        if not f"{self.username}{self.password}".isprintable():
            raise InputError("The user name and the password must each be one line of printable text.")
        if self.key_file and not self.cert_file:
            raise InputError("A key needs its certificate: give --cert-file as well.")
        if self.tls_context is None and (self.ca_file or self.cert_file):
            raise InputError(f"A certificate was given, but {self} is not encrypted. Use mqtts:// in the address.")

    @cached_property
    def tls_context(self) -> ssl.SSLContext | None:
        """Verifies the certificate and the host name, against `ca_file` or else the system's authorities."""
        if not self.tls:
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise InputError(
                f"Cannot use the CA file {self.ca_file} ({error.strerror}). Give a PEM file, in UTF-8."
            ) from None
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # Python 3.13 sets it, and refuses mosquitto-tls(7)'s authority
        try:
            if self.cert_file:
                context.load_cert_chain(self.cert_file, self.key_file, password="")  # never prompt for one
        except OSError as error:
            raise InputError(
                f"Cannot use the client certificate {self.cert_file} ({error.strerror}). "
                "Give a PEM certificate, and its unencrypted key with --key-file, both in UTF-8."
            ) from None
        return context

    def environment(self) -> dict[str, str]:
        """The environment in which a child process gets this same broker from `parse(str(self))`."""
        return os.environ | {_variable(name): getattr(self, name, None) or "" for name in _SETTINGS}

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def _setting(name: str, given: str | None) -> str | None:
    return given or os.environ.get(_variable(name)) or None


def _split(url: str) -> tuple[str, int, bool]:
    if "@" in url:  # never repeat a password
        raise InputError(
            "Keep credentials out of the broker address, where other users can see them: "
            "give --username, and set STREAMOPT_PASSWORD or give --password-file."
        )
    try:
        parts = urlsplit(url)
        extras = parts.path.strip("/") or parts.query or parts.fragment
        if parts.scheme in _PORTS and parts.hostname and parts.port != 0 and not extras:
            parts.hostname.encode("idna")  # what the resolver would raise on later
            return parts.hostname, parts.port or _PORTS[parts.scheme], parts.scheme == "mqtts"
    except ValueError:
        pass
    raise InputError(
        f"The broker address {url.partition('?')[0]!r} is not just mqtt://HOST[:PORT] or mqtts://HOST[:PORT], "
        "such as mqtt://127.0.0.1:1883."
    )


def _read_password(path: str) -> str:
    password = read_text(path, "the password file").rstrip("\n")  # the path is not shown, in case it is the password
    if not password:
        raise InputError("The password file is empty. Put the password in it, on one line.")
    return password
