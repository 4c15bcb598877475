"""Have ESPHome validate examples/esphome.yaml. Nothing is compiled or flashed.

python -m venv FOLDER && FOLDER/bin/pip install esphome
python benchmarks/interop/esphome_config.py FOLDER
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

SECRETS = "wifi_ssid: a\nwifi_password: made-up-one\nmqtt_broker: 127.0.0.1\nmqtt_username: a\nmqtt_password: b\n"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    program = parser.parse_args().folder / "bin/esphome"
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "secrets.yaml").write_text(SECRETS)
        node = shutil.copy(Path(__file__).parents[2] / "examples/esphome.yaml", scratch)
        sys.exit(subprocess.run([program, "config", node], check=False).returncode)
