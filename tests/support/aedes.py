"""A second real broker. It speaks MQTT 3.1.1 only, and lets live messages overtake stored ones."""

import subprocess
from pathlib import Path

from tests.support.mosquitto import free_port
from tests.support.needs import ROOT, missing, program

FOLDER = ROOT / ".venv" / "aedes"


class Aedes:
    """Its store is in memory, so `stop` cuts every connection and leaves the process running."""

    marks_redeliveries = False

    def __init__(self, folder=None):
        if not (FOLDER / "node_modules" / "aedes").exists():
            missing("aedes is not installed; run `make aedes`")
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"

    def start(self):
        self._tell("start")

    def stop(self):
        self._tell("stop")

    def _tell(self, line):
        print(line, file=self._process.stdin, flush=True)
        assert self._process.stdout.readline() == f"{line}\n", "aedes has ended"

    def __enter__(self):
        command = [program("node"), Path(__file__).with_suffix(".mjs"), FOLDER, str(self.port)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen(command, text=True, **pipes)
        self.start()
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.communicate()
