"""Invented rows in the benchmarks' layouts, and servers on the loopback address that stand in for outside ones."""

import contextlib
import io
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import openpyxl
import pyarrow
import pyarrow.parquet
from gymnasium.utils.env_checker import check_env

from infotree.search import TreeSearchEnv
from tests.envs.test_pickling import check_pickling

CORPUS = [
    {"title": "Velmora", "text": "Velmora is a port on the river Ossin."},
    {"title": "Tarn Abbey", "text": "Tarn Abbey was founded by Edda Quill in 1311."},
]


@contextlib.contextmanager
def serve(respond):
    """Yields the address of a server. `respond(path, headers, body)` returns a status, a content type and bytes."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, kind, content = respond(self.path, self.headers, self.rfile.read(self.length()))
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(content)))
            self.send_header("Retry-After-Ms", "1")
            self.end_headers()
            self.wfile.write(content)

        do_POST = do_GET

        def length(self):
            return int(self.headers.get("Content-Length", 0))

        def log_message(self, *args):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


class StandInJudge:
    """Calls a reply correct if it contains the reference, unless `script` holds what to send instead.

    An entry of `script` is the judge's text, with CODE for the request's code, or a status and a body.
    """

    def __init__(self):
        self.script, self.requests, self.keys, self.options = [], [], [], {}

    def __call__(self, path, headers, body):
        self.requests.append(json.loads(body))
        self.keys.append(headers["Authorization"])
        code = re.search(r"VERDICT (\w+):", self.requests[-1]["messages"][0]["content"])[1]
        if self.script:
            said = self.script.pop(0)
        else:
            said = f"Compared.\nVERDICT CODE: {'' if self.texts['REFERENCE'] in self.texts['REPLY'] else 'in'}correct"
        status, content = (200, completion(said)) if isinstance(said, str) else said
        return status, "application/json", json.dumps(content).replace("CODE", code).encode()

    @property
    def texts(self):
        """The blocks of the last request, by name."""
        system, user = (message["content"] for message in self.requests[-1]["messages"])
        code = re.search(r"VERDICT (\w+):", system)[1]
        return dict(re.findall(rf"BEGIN (\w+) {code}\n(.*?)\nEND \1 {code}", user, re.DOTALL))


def completion(text, finish_reason="stop"):
    return {
        "choices": [{"index": 0, "finish_reason": finish_reason, "message": {"role": "assistant", "content": text}}]
    }


def gaia_row(task_id, question, answer, level=1, file_name=""):
    notes = {"Steps": f"1. Find {answer}.", "Number of steps": "1", "How long did this take?": "1 minute"}
    return {
        "task_id": task_id,
        "Question": question,
        "Level": level,
        "Final answer": answer,
        "file_name": file_name,
        "Annotator Metadata": notes | {"Tools": "None", "Number of tools": "0"},
    }


def write_gaia(root, split, rows, files=None, layout="parquet"):
    """Writes one split as the hub has it now ("parquet") or had it before ("jsonl"), and returns its folder."""
    folder = root / "2023" / split
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in (files or {}).items():
        (folder / name).write_bytes(content)
    if layout == "jsonl":
        (folder / "metadata.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    else:
        paths = [row["file_name"] and f"2023/{split}/{row['file_name']}" for row in rows]
        rows = [row | {"Level": str(row["Level"]), "file_path": path} for row, path in zip(rows, paths, strict=True)]
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), folder / "metadata.parquet")
    return folder


def spreadsheet(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def answer(env, reply, index=0):
    """The reward and info of an episode that is only this reply."""
    env.reset(options={"index": index})
    _, reward, terminated, _, info = env.step(reply)
    assert terminated
    return reward, info


def check_contract(env, call, right, secret):
    """Checks Gymnasium's rules, that forks of the first task are graded apart, and that `secret` is never shown."""
    check_env(env.unwrapped, skip_render_check=True)
    check_pickling(env)
    with TreeSearchEnv(env) as tree:
        seen = [tree.reset(options={"index": 0}), tree.step(call)]
        assert not seen[-1][0].startswith("Error")
        with tree.fork() as branch:
            seen.append(branch.step("I do not know."))
        seen.append(tree.step(right))
    assert [step[1] for step in seen[1:]] == [0, -1, 1]
    assert secret not in repr(seen)
