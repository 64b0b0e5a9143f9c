"""A `calibrant ui` of one's own, for tests and benchmarks."""

import re
import socket
import time

import httpx


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Ui:
    """From what the command printed."""

    def __init__(self, printed):
        self.url, self.password = re.search(r"Address: +(\S+)\nPassword: (\S+)", printed).groups()

    def post(self, path, **body):
        """As Prefect's own clients do, it asks again while the server's database is locked."""
        auth = tuple(self.password.split(":"))
        for _ in range(10):
            response = httpx.post(f"{self.url}/api/{path}", json=body, auth=auth, trust_env=False, timeout=30)
            if response.status_code != 503:
                break
            time.sleep(0.5)
        return response.raise_for_status().json()

    def runs(self, name):
        return self.post("flow_runs/filter", flow_runs={"name": {"any_": [name]}}, sort="START_TIME_ASC")

    def states(self, name):
        return [run["state_type"] for run in self.runs(name)]

    def within(self, run, what):
        return self.post(f"{what}/filter", flow_runs={"id": {"any_": [run["id"]]}})
