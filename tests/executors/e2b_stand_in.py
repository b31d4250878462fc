"""A stand-in for E2B on loopback, which the real SDK talks to.

Routes, bodies and statuses follow the SDK's generated client. What runs a machine is in `e2b_machines.py`.

It was written from `e2b` 2.68.0 and `e2b-code-interpreter` 2.11.15, and also acts as the SDK's proxy, so that no
request leaves the machine. A local sandbox or a Docker machine stands in for the virtual machine. The tests do not
show:

- that the relay and the supervisor survive a fork, or that a fork keeps open pipes and the like, which the mock's fork
  refuses;
- that the template builds, or that E2B's kernel has `CONFIG_PROC_CHILDREN`, which the supervisor needs;
- that E2B's agent leaves a detached process running after its command ends;
- that the service enforces the network setting, or accepts the names of InfoTree's snapshots;
- that a fork inherits its source's metadata. If it does not, a fork whose response was lost remains until it expires;
- the service's real status codes, limits, speed or cost, or anything over TLS or HTTP/2.
"""

import atexit
import base64
import email.parser
import functools
import json
import re
import struct
import threading
import time
import uuid
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

from infotree.errors import ForkError, SandboxError
from infotree.executors.e2b import E2BExecutor
from tests.executors.e2b_machines import Emulated

KEY = "e2b_" + "5ec2e7" * 6
LOSE_ANSWER = "lose the answer"


class Refusal(Exception):
    def __init__(self, code, message):
        self.body = {"code": code, "message": message}


@dataclass
class VM:
    machine: object
    request: dict  # the body that asked for it
    expires: float
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:20])
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    checkpoints: int = 0

    def describe(self):
        return {
            "templateID": self.request["templateID"],
            "sandboxID": self.id,
            "clientID": "stand-in",
            "envdVersion": "0.6.4",
            "envdAccessToken": self.token,
            "metadata": self.request.get("metadata", {}),
            "allowInternetAccess": self.request.get("allow_internet_access"),
            "state": "running",
            **dict.fromkeys(("startedAt", "endAt"), "2030-01-01T00:00:00Z"),
            **dict.fromkeys(("cpuCount", "memoryMB", "diskSizeMB"), 1),
            **dict.fromkeys(("pausedRetentionSeconds", "expiresAt")),
        }


class StandIn:
    """`faults[route]` lists what the next requests meet: None, a status, `LOSE_ANSWER`, or a function to call first."""

    def __init__(self, boot=Emulated):
        self.boot = boot
        self.vms, self.snapshots, self.templates = {}, {}, {}
        self.faults = defaultdict(list)
        self.seen = []  # the route of each request
        self.sent_to_sandboxes = []  # whole requests, if `recording`
        self.recording = False
        self.forks_inherit_network = True
        self.snapshots_in_use_stay = False
        self.limit, self.refused = None, 0  # the plan's sandboxes at once, and the requests that it turned away
        self._admitting = threading.Lock()
        self._created = {}
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.stand_in = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        # It is also the proxy, so a request for any other host ends here, whatever the environment says.
        self.connection = {"api_url": self.url, "sandbox_url": self.url, "proxy": self.url, "domain": "localhost"}
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def executor(self, *, api_key=KEY, retries=3, **options):
        return E2BExecutor(api_key=api_key, connection={**self.connection, "retries": retries}, **options)

    def close(self):
        self._server.shutdown()
        self._server.server_close()
        for each in list(self.vms):
            self.drop(each)
        for each in self.snapshots.values():
            each.close()

    def drop(self, id):
        if vm := self.vms.pop(id, None):
            vm.machine.close()

    def expire(self):
        for vm in list(self.vms.values()):
            if vm.expires < time.monotonic():
                self.drop(vm.id)

    def fault(self, route):
        with suppress(IndexError):
            fault = self.faults[route].pop(0)
            if isinstance(fault, int):
                raise Refusal(fault, f"refused for the key {KEY}")
            return fault() if callable(fault) else fault

    def create(self, body, headers):
        if known := self._created.get(key := headers.get("Idempotency-Key", object())):
            return 201, known
        self._check_room()
        name = body["templateID"]
        if snapshot := self.snapshots.get(name):
            machine = snapshot.fork()
        elif name in self.templates:
            machine = self.boot()
        else:
            raise Refusal(404, f"template '{name}' not found")
        self._created[key] = self._add(machine, body, body.get("timeout", 15))
        return 201, self._created[key]

    def fork(self, id, body, **_):
        self._check_room()
        results, request = [], self._vm(id).request
        if not self.forks_inherit_network:
            request = {**request, "allow_internet_access": True}
        snapshot = self._checkpoint(id)
        for _ in range(body.get("count", 1)):
            try:
                self.fault("copy")
                results.append({"sandbox": self._add(snapshot.fork(), request, body.get("timeout", 15))})
            except Refusal as refusal:
                results.append({"error": refusal.body})
        snapshot.close()
        return 201, results

    def snapshot(self, id, body, **_):
        name = f"team/{body['name']}:default"
        self.snapshots[name] = self._checkpoint(id)
        return 201, {"snapshotID": name, "names": [name]}

    def list_snapshots(self, **_):
        return 200, [{"snapshotID": name, "names": [name]} for name in list(self.snapshots)]

    def delete_snapshot(self, name, **_):
        if self.snapshots_in_use_stay and any(vm.request["templateID"] == name for vm in list(self.vms.values())):
            raise Refusal(400, "the template is in use")
        if not (snapshot := self.snapshots.pop(name, None)):
            raise Refusal(404, "no such template")
        snapshot.close()
        return 204, None

    def list_sandboxes(self, query, **_):
        wanted = {unquote(key): unquote(value) for key, value in parse_qsl(query.get("metadata", ""))}
        return 200, [each for each in map(VM.describe, list(self.vms.values())) if _has(each["metadata"], wanted)]

    def describe(self, id, **_):
        return 200, self._vm(id).describe()

    def renew(self, id, body, **_):
        self._vm(id).expires = time.monotonic() + body["timeout"]
        return 204, None

    def kill(self, id, **_):
        self.drop(self._vm(id).id)
        return 204, None

    def request_build(self, body, **_):
        ids = {"templateID": body["name"], "buildID": str(uuid.uuid4())}
        return 202, {**ids, "public": False, "names": [], "tags": [], "aliases": []}

    def build(self, name, body, **_):
        self.templates[name] = body  # kept, not run
        return 202, None

    def build_status(self, name, **_):
        return 200, {"templateID": name, "buildID": "1", "status": "ready", "logs": [], "logEntries": []}

    def _vm(self, id):
        if not (vm := self.vms.get(id)):
            raise Refusal(404, f"sandbox {id} not found")
        return vm

    def _add(self, machine, request, timeout):
        vm = VM(machine, request, time.monotonic() + timeout)
        with self._admitting:
            self._check_room(machine.close)
            self.vms[vm.id] = vm
        return vm.describe()

    def _check_room(self, undo=lambda: None):
        if self.limit is not None and len(self.vms) >= self.limit:
            undo()
            self.refused += 1
            raise Refusal(429, f"you have reached the maximum number of concurrent E2B sandboxes ({self.limit})")

    def _checkpoint(self, id):
        vm = self._vm(id)
        vm.checkpoints += 1
        try:
            return vm.machine.snapshot()
        except ForkError as error:
            raise Refusal(409, str(error)) from None


def _has(metadata, wanted):
    return wanted.items() <= metadata.items()


_ROUTES = {
    "POST /v2/sandboxes": "create",
    "GET /v2/sandboxes": "list_sandboxes",
    "GET /sandboxes/([^/]+)": "describe",
    "DELETE /sandboxes/([^/]+)": "kill",
    "POST /sandboxes/([^/]+)/timeout": "renew",
    "POST /sandboxes/([^/]+)/fork": "fork",
    "POST /sandboxes/([^/]+)/snapshots": "snapshot",
    "GET /snapshots": "list_snapshots",
    "DELETE /templates/([^/]+)": "delete_snapshot",
    "POST /v3/templates": "request_build",
    "POST /v2/templates/([^/]+)/builds/[^/]+": "build",
    "GET /templates/([^/]+)/builds/[^/]+/status": "build_status",
}
_SANDBOX_ROUTES = {"GET /health": "health", "POST /files": "upload", "POST /process.Process/Start": "command"}


class _Server(ThreadingHTTPServer):
    request_queue_size = 128

    def service_actions(self):
        self.stand_in.expire()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def _serve(self):
        self.stand_in, url, data = self.server.stand_in, urlsplit(self.path), self._body()
        line, query = f"{self.command} {url.path}", dict(parse_qsl(url.query))
        try:
            if self.command == "CONNECT" or f"http://{self.headers['Host']}" != self.stand_in.url:
                self.stand_in.seen.append("elsewhere")
                raise Refusal(403, "the stand-in passes nothing on")
            if route := _SANDBOX_ROUTES.get(line):
                self._serve_sandbox(route, query, data)
            else:
                self._serve_api(line, query, data)
        except Refusal as refusal:
            self._send(refusal.body["code"], refusal.body)
        except SandboxError as error:
            self._send(500, {"code": 500, "message": str(error)})

    do_GET = do_POST = do_DELETE = do_CONNECT = _serve

    def _serve_api(self, line, query, data):
        found = [(route, match) for pattern, route in _ROUTES.items() if (match := re.fullmatch(pattern, line))]
        if not found:
            raise Refusal(501, f"the stand-in lacks {line}")
        [(route, match)] = found
        self.stand_in.seen.append(route)
        if self.headers["X-API-KEY"] != KEY:
            raise Refusal(401, f"invalid key {self.headers['X-API-KEY']}")
        fault = self.stand_in.fault(route)
        extra = {"query": query} if self.command == "GET" else {}
        names = [unquote(unquote(each)) for each in match.groups()]
        answer = getattr(self.stand_in, route)(*names, body=json.loads(data or "{}"), headers=self.headers, **extra)
        if fault == LOSE_ANSWER:
            self.close_connection = True
        else:
            self._send(*answer)

    def _serve_sandbox(self, route, query, data):
        self.stand_in.seen.append(route)
        if self.stand_in.recording:
            self.stand_in.sent_to_sandboxes.append(f"{self.path}\n{self.headers}".encode() + data)
        fault = self.stand_in.fault(route)
        if not (vm := self.stand_in.vms.get(self.headers["E2b-Sandbox-Id"])):
            raise Refusal(502, "The sandbox was not found")
        if route == "health":
            self._send(204, None)
        elif self.headers["X-Access-Token"] != vm.token:
            raise Refusal(401, "invalid access token")
        elif route == "upload":
            head = f"Content-Type: {self.headers['Content-Type']}\r\n\r\n".encode()
            if self.headers.get_content_maintype() == "multipart":
                data = email.parser.BytesParser().parsebytes(head + data).get_payload(0).get_payload(decode=True)
            vm.machine.upload(query["path"], data)
            self._send(200, [{"name": query["path"].rpartition("/")[2], "type": "file", "path": query["path"]}])
        else:
            self._command(vm, json.loads(data[5:])["process"], fault)

    def _command(self, vm, process, fault):
        """A server stream of the Connect protocol, in JSON."""
        user = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode().rstrip(":")
        argv, checkpoints = [process["cmd"], *process["args"]], vm.checkpoints
        if any(len(word.encode()) >= 128 << 10 for word in argv):
            raise Refusal(400, "argument list too long")
        self.send_response(200)
        self.send_header("Content-Type", "application/connect+json")
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
        self._frame({"event": {"start": {"pid": 1000}}})
        code, stdout, stderr = vm.machine.command(argv, user)
        # A fork or a snapshot drops the open streams of its source.
        if fault == LOSE_ANSWER or vm.checkpoints != checkpoints or vm.id not in self.stand_in.vms:
            self.close_connection = True
            return
        for name, output in {"stdout": stdout, "stderr": stderr}.items():
            for at in range(0, len(output), 32 << 10):
                self._frame({"event": {"data": {name: base64.b64encode(output[at : at + (32 << 10)]).decode()}}})
        self._frame({"event": {"end": {"exitCode": code, "exited": True, "status": f"exit status {code}"}}})
        self._frame({}, flags=2)
        self.wfile.write(b"0\r\n\r\n")

    def _frame(self, message, flags=0):
        text = json.dumps(message).encode()
        self.wfile.write(b"%x\r\n%b%b\r\n" % (len(text) + 5, struct.pack("!BI", flags, len(text)), text))

    def _body(self):
        if self.headers["Transfer-Encoding"] != "chunked":
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        parts = []
        while size := int(self.rfile.readline(), 16):
            parts.append(self.rfile.read(size + 2)[:-2])
        self.rfile.readline()
        return b"".join(parts)

    def _send(self, status, body):
        data = b"" if body is None else json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)


@functools.cache
def _shared():
    stand_in = StandIn()
    atexit.register(stand_in.close)
    return stand_in


def make_executor(**options):
    """An `E2BExecutor` whose every request goes to this process's stand-in."""
    return _shared().executor(**options)
