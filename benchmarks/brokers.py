"""A Mosquitto of a benchmark's own, on loopback."""

import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from streamopt.live.mqtt.broker import claim_port


@contextmanager
def mosquitto():
    """Yields its URL and its process. Clients retry until it listens."""
    with tempfile.TemporaryDirectory() as folder:
        port, config = claim_port(), Path(folder, "mosquitto.conf")
        config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n")
        program = shutil.which("mosquitto") or "/usr/sbin/mosquitto"
        with subprocess.Popen([program, "-c", config], stderr=subprocess.DEVNULL) as broker:
            try:
                yield f"mqtt://127.0.0.1:{port}", broker
            finally:
                broker.terminate()
