"""A `calibrant ui` of one's own, and a gateway that makes it seem unwell, for tests and benchmarks."""

import re
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Ui:
    """From what the command printed."""

    def __init__(self, printed):
        self.url, self.password = re.search(r"Address: +(\S+)\nPassword: (\S+)", printed).groups()

    def request(self, method, path, body=None):
        """As Prefect's own clients do, it asks again while the server's database is locked."""
        auth = tuple(self.password.split(":"))
        for _ in range(20):
            url = f"{self.url}/api/{path}"
            response = httpx.request(method, url, json=body, auth=auth, trust_env=False, timeout=30)
            if response.status_code != 503:
                break
            time.sleep(0.5)
        return response.raise_for_status()

    def post(self, path, **body):
        return self.request("POST", path, body).json()

    def delete(self, what, item):
        self.request("DELETE", f"{what}/{item['id']}")

    def runs(self, name):
        return self.post("flow_runs/filter", flow_runs={"name": {"any_": [name]}}, sort="START_TIME_ASC")

    def states(self, name):
        return [run["state_type"] for run in self.runs(name)]

    def within(self, run, what):
        return self.post(f"{what}/filter", flow_runs={"id": {"any_": [run["id"]]}})


class Gateway(ThreadingHTTPServer):
    """Stands before one server on loopback, as a proxy or a site's front door, and notes each request.

    `fault(method, path)` may return a status and headers to answer with, or the seconds to hold the real answer back.
    """

    def __init__(self, target=None):
        super().__init__(("127.0.0.1", 0), _Passing)
        self.target, self.url = target, f"http://127.0.0.1:{self.server_port}"
        self.requests = []
        self.fault = lambda method, path: None

    def __enter__(self):
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client that has given up is expected."""


class _Passing(BaseHTTPRequestHandler):
    def answer(self):
        path = re.sub("^http://[^/]+", "", self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append((self.command, self.path))
        fault = self.server.fault(self.command, path) if self.server.target else (502, {})
        if isinstance(fault, tuple):
            (status, headers), content = fault, b"{}"
        else:
            passed = {name: value for name, value in self.headers.items() if name.lower() != "host"}
            url = self.server.target + path
            real = httpx.request(self.command, url, content=body, headers=passed, trust_env=False, timeout=60)
            status, headers, content = real.status_code, {}, real.content
            time.sleep(fault or 0)
        self.send_response(status)
        for name, value in {"Content-Type": "application/json", "Content-Length": len(content), **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_PATCH = do_DELETE = do_CONNECT = answer

    def log_message(self, *_):
        pass


def once(answer, method, ending):
    """A fault for the first request of that method whose path has that ending."""
    pending = [answer]
    return lambda asked, path: pending.pop() if pending and asked == method and path.endswith(ending) else None


def at_the_end(answer):
    """A fault for the request that gives a flow run its final state."""
    strike = once(answer, "POST", "/set_state")
    return lambda method, path: strike(method, path) if "/flow_runs/" in path else None


FAULTS = {
    "one 429 at the end": lambda: at_the_end((429, {"Retry-After": 1})),
    "a 429 that asks for a minute": lambda: at_the_end((429, {"Retry-After": 60})),
    "a slow answer to the creation": lambda: once(6.0, "POST", "/flow_runs/"),
    "maintenance": lambda: lambda *_: (503, {"Prefect-Maintenance": "true", "Retry-After": 1}),
}
