import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from infotree import Task, tool_call
from infotree.envs.web import BrowseTool, ReadFileTool, SearchTool, browser, transport


class WebEnv(SearchTool, BrowseTool, ReadFileTool):
    def load_tasks(self):
        return [Task(id="1", prompt="Look around.")]

    def call(self, name, **arguments):
        return self.step(tool_call(name, **arguments))[0]


class Site(ThreadingHTTPServer):
    """Serves `routes`: by path, a reply, a list of replies to give in turn, or a function of the request."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.routes, self.requests = {}, []
        self.host = f"127.0.0.1:{self.server_port}"
        self.url = f"http://{self.host}"

    def handle_error(self, request, client_address):
        pass  # clients hang up on purpose


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append(self)
        reply = self.server.routes.get(self.path.partition("?")[0], (404, {}, ""))
        if isinstance(reply, list):
            reply = reply.pop(0) if len(reply) > 1 else reply[0]
        if callable(reply) and (reply := reply(self)) is None:
            return
        status, headers, body = reply if isinstance(reply, tuple) else (200, {}, reply)
        body = body.encode() if isinstance(body, str) else body
        self.send_response(status)
        for name, value in ({"Content-Type": "text/plain", "Content-Length": len(body)} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def log_message(self, *arguments):
        pass


@pytest.fixture
def serve():
    sites = []

    def serve(tls=None):
        sites.append(site := Site())
        if tls:
            site.socket = tls.wrap_socket(site.socket, server_side=True)
        threading.Thread(target=site.serve_forever, args=(0.005,), daemon=True).start()
        return site

    yield serve
    for site in sites:
        site.shutdown()
        site.server_close()


@pytest.fixture
def site(serve):
    return serve()


@pytest.fixture(autouse=True)
def cache(monkeypatch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("web-cache")
    monkeypatch.setenv("INFOTREE_CACHE", str(folder))
    return folder


@pytest.fixture(autouse=True)
def names(monkeypatch):
    """The only names that resolve. Nothing is really looked up, and only loopback is ever connected to."""
    names = {"127.0.0.1": ["127.0.0.1"]}
    connect = socket.create_connection

    def look_up(host, port, *arguments, **options):
        if host not in names:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        found = names[host]() if callable(names[host]) else names[host]
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", (address, port)) for address in found]

    def connect_to_loopback(address, *arguments, **options):
        if address[0] != "127.0.0.1":
            pytest.fail(f"tried to connect to {address}")
        return connect(address, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    monkeypatch.setattr(socket, "create_connection", connect_to_loopback)
    monkeypatch.setattr(browser, "LANDMARKS", ())
    return names


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    """The back-off waits, recorded and not slept."""
    waits = []
    clock = SimpleNamespace(sleep=waits.append, time=transport.time.time, monotonic=transport.time.monotonic)
    monkeypatch.setattr(transport, "time", clock)
    return waits


@pytest.fixture
def make():
    envs = []

    def make(**options):
        envs.append(env := WebEnv(max_tool_calls=1000, **options))
        env.reset()
        return env

    yield make
    for env in envs:
        env.close()
