"""An OPC UA server on loopback that holds one PID loop, and is as strict about writes as a PLC's."""

import asyncio
from contextlib import asynccontextmanager, closing, suppress
from types import SimpleNamespace

from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto import cert_gen
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

URI = "urn:example:oven"
OPEN = ua.SecurityPolicyType.NoSecurity
TOKENS = (ua.AnonymousIdentityToken, ua.UserNameIdentityToken)


def identity(folder, name, days=30):
    """A new self-signed certificate and its key, in files."""
    key, uri = cert_gen.generate_private_key(), f"urn:example:{name}"
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    names = [x509.UniformResourceIdentifier(uri)]
    certificate = cert_gen.generate_self_signed_app_certificate(key, name, {}, names, uses, days)
    files = SimpleNamespace(certificate=folder / f"{name}.der", key=folder / f"{name}.pem", uri=uri)
    files.certificate.write_bytes(certificate.public_bytes(Encoding.DER))
    files.key.write_bytes(cert_gen.dump_private_key_as_pem(key))
    return files


class OpcUaServer:
    """Its nodes are `nsu=URI;s=NAME`. It notes the requests and the passwords that reach it."""

    def __init__(self):
        self.server = Server(user_manager=self)

    def reset(self, port):
        """Building takes seconds, so tests share one server."""
        self.port, self.url = port, f"opc.tcp://127.0.0.1:{port}"
        self.reads, self.writes, self.logins = [], [], []
        self.server.set_endpoint(self.url)

    async def build(self):
        await self.server.init()
        self.server.disable_clock()
        self.index = await self.server.register_namespace(URI)
        self.server.subscribe_server_callback(CallbackType.PreRead, self._note_read)
        self.server.subscribe_server_callback(CallbackType.PreWrite, self._note_write)
        return self

    async def start(self, policies=(OPEN,), identity=None, users=None, tokens=TOKENS):
        self.users = users
        self.server.set_identity_tokens(tokens)
        if identity:
            await self.server.set_application_uri(identity.uri)
            await self.server.load_certificate(identity.certificate)
            await self.server.load_private_key(identity.key)
        self.server.set_security_policy(list(policies))
        self.server.iserver.endpoints.clear()
        self.server._policies.clear()
        await self.server.start()

    async def stop(self):
        await self.server.stop()

    @asynccontextmanager
    async def tapped(self):
        """Another address of this server, which keeps the bytes that pass through it."""

        async def copy(reader, writer):
            with closing(writer), suppress(OSError):
                while data := await reader.read(65536):
                    tap.heard += data
                    writer.write(data)

        async def serve(reader, writer):
            answers, requests = await asyncio.open_connection("127.0.0.1", self.port)
            await asyncio.gather(copy(reader, requests), copy(answers, writer))

        async with await asyncio.start_server(serve, "127.0.0.1", 0) as listener:
            tap = SimpleNamespace(url=f"opc.tcp://127.0.0.1:{listener.sockets[0].getsockname()[1]}", heard=b"")
            yield tap

    def node(self, name):
        return self.server.get_node(ua.NodeId(name, self.index))

    async def add(self, name, value, kind="Float", writable=True, datatype=None):
        variant = ua.Variant(value, ua.VariantType[kind])
        node = await self.server.nodes.objects.add_variable(
            self.node(name).nodeid, str(name), variant, datatype=datatype
        )
        await node.set_writable(writable)

    def set(self, name, value, status="Good", kind="Float"):
        """Unlike asyncua's own writes, this keeps the number beside a bad status, as node-opcua does."""
        reading = ua.DataValue(ua.Variant(value, ua.VariantType[kind]), ua.StatusCode(getattr(ua.StatusCodes, status)))
        self.server.iserver.aspace[self.node(name).nodeid].attributes[ua.AttributeIds.Value].value = reading

    def get(self, name):
        return self.server.read_attribute_value(self.node(name).nodeid).Value.Value

    def get_user(self, iserver, username=None, password=None, certificate=None):
        self.logins.append((username, password))
        return User(UserRole.User) if self.users is None or (username, password) in self.users.items() else None

    def _note_read(self, event, _):
        names = [item.NodeId.Identifier for item in event.request_params.NodesToRead if item.NodeId.NamespaceIndex]
        if event.is_external and names:
            self.reads.append(names)

    def _note_write(self, event, _):
        if event.is_external:
            items = event.request_params.NodesToWrite
            if any(item.Value.SourceTimestamp or item.Value.ServerTimestamp for item in items):
                raise ua.UaStatusCodeError(ua.StatusCodes.BadWriteNotSupported)
            self.writes.append({item.NodeId.Identifier: item.Value.Value for item in items})
