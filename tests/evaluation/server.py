"""An OpenAI-compatible server on loopback, whose replies a test writes."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


def says(content=None, calls=(), finish="stop"):
    calls = [
        {"id": f"call-{i}", "type": "function", "function": {"name": name, "arguments": arguments}}
        for i, (name, arguments) in enumerate(calls)
    ]
    message = {"role": "assistant", "content": content, "tool_calls": calls or None}
    return 200, {"choices": [{"message": message, "finish_reason": finish}], "usage": {"completion_tokens": 10}}


def refuses(message, status=400):
    return status, {"error": {"message": message, "type": "invalid_request_error"}}


@contextmanager
def serving(reply, responses=None, models=()):
    """Yields the base URL and the list of requests. `reply(request)` gives a status and a body.

    `responses` does the same for the Responses API, and `models` holds the cards that the server lists.
    """
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.answer(200, {"object": "list", "data": list(models)})

        def do_POST(self):
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            requests.append(request)
            self.answer(*{"/v1/chat/completions": reply, "/v1/responses": responses}[self.path](request))

        def answer(self, status, body):
            data = json.dumps(body).encode()
            self.send_response(status)
            for name, value in {"Content-Type": "application/json", "retry-after-ms": "1"}.items():
                self.send_header(name, value)
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            self.wfile.write(data)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/v1", requests
        finally:
            server.shutdown()
