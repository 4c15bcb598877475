"""Opening an OPC UA session: certificates, the user's password, and the reasons for a refusal."""

from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from streamopt.errors import InputError
from streamopt.live.loopfile.plc import PlcTable

T = TypeVar("T")
_DER = serialization.Encoding.DER
_BAD_USER = ("BadUserAccessDenied", "BadIdentityToken", "BadUserSignatureInvalid")
_BAD_CERTIFICATE = ("BadCertificate", "BadSecurityChecksFailed", "BadApplicationSignatureInvalid")


class Login(Client):
    """A client that speaks only to the holder of `server_certificate`, and never reconnects by itself."""

    def __init__(self, plc: PlcTable) -> None:
        parts = urlsplit(plc.url)
        url = plc.url if parts.port else parts._replace(netloc=f"{parts.netloc.rstrip(':')}:{plc.server[1]}").geturl()
        super().__init__(url, timeout=plc.timeout, watchdog_intervall=max(plc.timeout, 5.0))
        self.name = self.description = "streamopt"
        self.session_timeout = 60_000  # ms; a PLC has few sessions, and keeps a broken one for this long
        self._plc = plc
        self._trust = f"Check the server's clock, and that {plc.certificate} is among its trusted clients."

    async def log_in(self) -> None:
        plc = self._plc
        if plc.user is not None:
            if "security" not in plc.model_fields_set:
                raise InputError(
                    "plc: without security, others on the network could read the password. Set security = "
                    '"Basic256Sha256" with its certificates, or accept that with security = "None".'
                )
            self.set_user(plc.user)
            self.set_password(plc.password() or "")
        endpoint = _endpoint(plc, await self.connect_and_get_server_endpoints())
        logins = {token.TokenType for token in endpoint.UserIdentityTokens or ()}
        if plc.security != "None":
            await self._secure(endpoint, plc.user is None and logins == {ua.UserTokenType.Certificate})
        if plc.user is not None and ua.UserTokenType.UserName not in logins:
            raise InputError("plc: the server takes no user names. Remove user and its password.")
        if plc.user is None and not self.user_certificate and logins and ua.UserTokenType.Anonymous not in logins:
            raise InputError("plc: the server wants a user. Give user, and password_env or password_file.")
        try:
            await self.connect()
        except ua.UaStatusCodeError as error:
            status = ua.StatusCode(error.code).name
            if status.startswith(_BAD_USER):
                who = f"the user {plc.user!r}" if plc.user else "a client without a user name"
                raise InputError(f"plc: the server refused {who} ({status}). Check user and its password.") from None
            if status.startswith(_BAD_CERTIFICATE) and plc.certificate:
                raise InputError(f"plc: the server refused the certificate ({status}). {self._trust}") from None
            raise

    async def open_secure_channel(self, renew: bool = False) -> None:
        """Servers often refuse a certificate here, by hanging up or by a fault that asyncua cannot parse."""
        try:
            await super().open_secure_channel(renew)
        except Exception as error:
            if renew or not self.security_policy.host_certificate or isinstance(error, ua.UaStatusCodeError):
                raise
            if isinstance(error, OSError):
                raise ConnectionError(f"it opened no secure channel. {self._trust}") from None
            raise InputError(f"plc: the server refused a secure channel. {self._trust}") from None

    async def activate_session(self, *args: Any, **kwargs: Any) -> ua.ActivateSessionResult:
        """Only now has the verified server said how it wants the password, and asyncua would send it in any way."""
        policy = self.server_policy(ua.UserTokenType.UserName).SecurityPolicyUri
        if self._plc.user and self._plc.security_mode == "Sign" and policy == security_policies.SecurityPolicyNone.URI:
            raise InputError('plc: the server would get the password in clear. Set security_mode = "SignAndEncrypt".')
        return await super().activate_session(*args, **kwargs)

    async def _secure(self, endpoint: ua.EndpointDescription, as_user: bool) -> None:
        plc = self._plc
        own, server = _certificate(plc, "certificate"), _certificate(plc, "server_certificate")
        key = _load(
            plc,
            "private_key",
            "a private key without a passphrase",
            lambda data: serialization.load_pem_private_key(data, None),
            lambda data: serialization.load_der_private_key(data, None),
        )
        if key.public_key() != own.public_key():
            raise InputError(f"plc: {plc.private_key} is not the key of {plc.certificate}. Give a pair that matches.")
        # This comparison only gives the reason. What keeps others out is that the channel is encrypted for `server`.
        if not (endpoint.ServerCertificate or b"").startswith(server.public_bytes(_DER)):
            raise InputError(
                f"plc: the server's certificate is not the one in {plc.server_certificate}. "
                "Check url. If the certificate was renewed, export it from the server again."
            )
        names = [name for e in own.extensions if isinstance(e.value, x509.SubjectAlternativeName) for name in e.value]
        uris = [name.value for name in names if isinstance(name, x509.UniformResourceIdentifier)]
        if not uris:
            raise InputError(f"plc: {plc.certificate} needs a subjectAltName such as URI:urn:streamopt. Make it anew.")
        self.application_uri = uris[0]  # servers refuse any other
        await self.set_security(
            getattr(security_policies, f"SecurityPolicy{plc.security}"),
            own.public_bytes(_DER),
            key.private_bytes(_DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()),
            server_certificate=server.public_bytes(_DER),
            mode=ua.MessageSecurityMode[plc.security_mode],
        )
        if as_user:
            self.user_certificate, self.user_private_key = own, key


def _endpoint(plc: PlcTable, endpoints: list[ua.EndpointDescription]) -> ua.EndpointDescription:
    def described(policy: str, mode: str) -> str:
        return policy if policy == "None" else f"{policy} with {mode}"

    offered = {
        described(e.SecurityPolicyUri.rpartition("#")[2].replace("_", ""), e.SecurityMode.name): e for e in endpoints
    }
    wanted = described(plc.security, plc.security_mode)
    if wanted not in offered:
        raise InputError(
            f"plc: the server does not offer the security {wanted}. "
            f"Set security and security_mode to one of: {', '.join(offered)}."
        )
    return offered[wanted]


def _certificate(plc: PlcTable, key: str) -> x509.Certificate:
    found = _load(plc, key, "a certificate", x509.load_pem_x509_certificate, x509.load_der_x509_certificate)
    if not isinstance(found.public_key(), rsa.RSAPublicKey):
        raise InputError(f"plc: {key} {getattr(plc, key)} has no RSA key. Make one with an RSA key of 2048 bits.")
    start, end = found.not_valid_before_utc, found.not_valid_after_utc
    if not start <= datetime.now(UTC) <= end:
        raise InputError(
            f"plc: {key} {getattr(plc, key)} is valid only from {start:%F %R} to {end:%F %R} UTC. "
            "Renew it, or correct the clock."
        )
    return found


def _load(plc: PlcTable, key: str, what: str, pem: Callable[[bytes], T], der: Callable[[bytes], T]) -> T:
    path = Path(getattr(plc, key))
    try:
        data = path.read_bytes()
        return pem(data) if b"-----BEGIN" in data else der(data)
    except OSError as error:
        raise InputError(f"plc: cannot read {key} {path}: {error.strerror}. Check the path.") from None
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(
            f"plc: {key} {path} is not {what}. Give one in PEM or DER. PEM must be saved as UTF-8."
        ) from None
