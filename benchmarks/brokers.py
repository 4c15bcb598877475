"""A Mosquitto of a benchmark's own, on loopback."""

import getpass
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from streamopt.live.mqtt.broker import claim_port


class Mosquitto:
    """Runs for the length of a `with`, and can be stopped and started meanwhile. Clients retry until it listens."""

    def __init__(self, folder: Path, *, persistence: bool = False) -> None:
        port, self._config = claim_port(), folder / "mosquitto.conf"
        settings = f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\nuser {getpass.getuser()}\n"
        self._config.write_text(settings + f"persistence true\npersistence_location {folder}/\n" * persistence)
        self.url = f"mqtt://127.0.0.1:{port}"

    def start(self) -> None:
        program = shutil.which("mosquitto") or "/usr/sbin/mosquitto"
        self.process = subprocess.Popen([program, "-c", self._config], stderr=subprocess.DEVNULL)

    def stop(self, *, forget: bool = False) -> None:
        """To `forget` is to crash, and lose all sessions and retained messages."""
        (self.process.kill if forget else self.process.terminate)()
        self.process.wait()
        if forget:
            self._config.with_suffix(".db").unlink(missing_ok=True)

    def __enter__(self) -> "Mosquitto":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(forget=True)


@contextmanager
def mosquitto():
    """Yields its URL and its process."""
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
        yield broker.url, broker.process
