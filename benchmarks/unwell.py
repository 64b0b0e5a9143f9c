"""How much longer `calibrant run` takes under each fault of a site's Prefect server, and what that server then has.

python benchmarks/unwell.py
"""

import os
import subprocess
import tempfile
import time
from pathlib import Path

from calibrant import examples
from end_to_end import seconds
from prefect_ui import FAULTS, Gateway, Ui, free_port
from rehearsal import COMMAND


def measure(root, ui):
    folder = root / "pendulum"
    examples.copy("pendulum", folder)
    seconds("run", folder, "--no-tracking")
    with Gateway(ui.url) as site:
        os.environ.update(PREFECT_API_URL=f"{site.url}/api", PREFECT_API_AUTH_STRING=ui.password)
        usual = seconds("run", folder)
        print(f"a healthy server: {usual:.1f} s")
        for name, fault in FAULTS.items():
            earlier = len(ui.runs("pendulum"))
            site.fault = fault()
            took = seconds("run", folder)
            site.fault = lambda *_: None
            seconds("run", folder)
            print(f"{name}: {took - usual:+.1f} s; it and the next are {ui.states('pendulum')[earlier:]}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        log = root / "ui.log"
        os.environ.update(CALIBRANT_HOME=str(root / "site"), PREFECT_HOME=str(root / "site"))
        with log.open("w") as output:
            server = subprocess.Popen([COMMAND, "ui", "--port", str(free_port())], stdout=output, stderr=output)
        try:
            while "ssh -N -L" not in log.read_text() and server.poll() is None:
                time.sleep(0.2)
            os.environ.update(CALIBRANT_HOME=str(root / "user"), PREFECT_HOME=str(root / "user"))
            measure(root, Ui(log.read_text()))
        finally:
            server.terminate()
            server.wait()
