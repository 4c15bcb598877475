"""Run `streamopt bridge` against a node-opcua server on loopback, whose values are made up.

Needs Mosquitto, Node 20, and a folder in which `npm install node-opcua@2.182.2` was run:

    python benchmarks/interop/node_opcua.py FOLDER
"""

import json
import os
import secrets
import struct
import subprocess
import sys
from pathlib import Path

from mqtt_rig import Rig, check, free_port, running, until

LOOP = """
name = "oven"
mode = "auto"
[controller]
structure = "pi"
kp = 1.0
ki = 0.125
sample_time = 0.1
output = [0, 100]
[plc]
url = "opc.tcp://127.0.0.1:PORT"
namespace = "urn:example:oven"
user = "tuner"
password_env = "PEER_PASSWORD"
security = "Basic256Sha256"
certificate = "bridge.der"
private_key = "bridge.key"
server_certificate = "server.pem"
write = true
pv = "s=pv"
op = "s=op"
sp = "s=sp"
[plc.gains]
kp = { node = "s=kp", bounds = [0.1, 5] }
ki = { node = "s=ki", bounds = [0.01, 1] }
"""
CERTIFICATE = (
    "openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj /CN=streamopt -keyout NAME.key -outform der"
    " -out NAME.der -addext subjectAltName=URI:urn:streamopt -addext basicConstraints=CA:false"
    " -addext keyUsage=digitalSignature,nonRepudiation,keyEncipherment,dataEncipherment,keyCertSign"
    " -addext extendedKeyUsage=clientAuth"
)
FAULTS = {
    "a wrong password": ('"PEER_PASSWORD"', '"WRONG_PASSWORD"', "refused the user 'tuner'"),
    "an untrusted certificate": ('"bridge.', '"stranger.', "trusted clients"),
    "another server's certificate": ("server.pem", "stranger.der", "is not the one in"),
    "a wrong node": ("s=pv", "s=pw", "is not in the server"),
    "a gain that cannot be written": ("s=kp", "s=locked", "cannot be written"),
}


class Server:
    def __init__(self, rig: Rig, peer: Path, port: int, padding: int) -> None:
        command = ("node", Path(__file__).with_suffix(".js"), peer, rig.folder, port, padding)
        self.process = rig.start(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        self.values()

    def values(self, **changes: tuple[float, str]) -> dict[str, float]:
        self.process.stdin.write(json.dumps(changes).encode() + b"\n")
        return next(json.loads(line[7:]) for line in self.process.stdout if line.startswith(b"values "))


def main(rig: Rig, peer: Path) -> None:
    os.environ.update(PEER_PASSWORD=secrets.token_hex(8), WRONG_PASSWORD=secrets.token_hex(8))
    for name in ("bridge", "stranger"):
        subprocess.run(CERTIFICATE.replace("NAME", name).split(), cwd=rig.folder, check=True, capture_output=True)
    port, loop, log = free_port(), rig.folder / "oven.toml", rig.folder / "bridge.log"
    server = Server(rig, peer, port, padding=0)
    text = LOOP.replace("PORT", str(port))
    bridge = [Path(sys.executable).with_name("streamopt"), "bridge", loop, "--broker", f"mqtt://127.0.0.1:{rig.port}"]

    for fault, (right, wrong, advice) in FAULTS.items():
        loop.write_text(text.replace(right, wrong))
        ended = subprocess.run(bridge, capture_output=True, text=True, timeout=40)
        said = " ".join(ended.stderr.split())
        check(ended.returncode == 2 and advice in said, f"{fault} ends the bridge with: {said}")

    def sample() -> dict[str, float | None]:
        return rig.last("streamopt/oven/telemetry")

    loop.write_text(text)
    with log.open("w") as output:
        rig.start(*bridge, stdout=output, stderr=output)
    until(sample, "a sample")
    check([sample()[key] for key in ("pv", "op", "sp", "kp")] == [21.5, 40, 22, 1], "a user with a certificate reads")

    for status in ("BadSensorFailure", "UncertainLastUsableValue"):
        held = server.values(pv=(5.0, status))["pv"]
        until(lambda: sample()["pv"] is None, "a missing reading")
        check(held == 5 and sample()["op"] == 40, f"5.0 with {status} is a missing reading")
        server.values(pv=(21.5, "Good"))
        until(lambda: sample()["pv"] == 21.5, "a good reading")

    rig.say("streamopt/oven/gains", {"id": 1, "kp": 2.1, "ki": 0.25, "kd": 0.0})
    until(lambda: sample()["ki"] == 0.25, "the echo")
    check(server.values()["kp"] == struct.unpack("f", struct.pack("f", 2.1))[0], "gains reach Float nodes")

    server.process.kill()
    until(lambda: "No connection" in log.read_text(), "the loss of the server")
    rig.say("streamopt/oven/gains", {"id": 2, "kp": 3.0, "ki": 0.5, "kd": 0.0})
    server = Server(rig, peer, port, padding=2)
    server.values(pv=(30.0, "Good"))
    back = until(lambda: sample()["pv"] == 30 and sample()["t"], "a sample after the restart")
    until(lambda: sample()["t"] > back + 1, "further samples")
    check(server.values()["kp"] == 1, "after a restart that moves the namespace, it reads, and writes no stale gains")
    rig.say("streamopt/oven/gains", {"id": 3, "kp": 1.5, "ki": 0.5, "kd": 0.0})
    until(lambda: sample()["ki"] == 0.5, "the echo")
    check(server.values()["kp"] == 1.5, "new gains are written again")
    print(said := log.read_text(), end="")
    check(os.environ["PEER_PASSWORD"] not in said and "Traceback" not in said, "the log has no password or traceback")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with running() as rig:
        main(rig, Path(sys.argv[1]).resolve())
