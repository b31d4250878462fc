"""Whatever a model, a user's file or a sandbox sends, the result is a value or the documented error."""

import csv
import io
import json
import struct
from contextlib import suppress

import gymnasium as gym
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from infotree import tool_call
from infotree.agents import ChatFormat
from infotree.envs.calls import ToolCall, parse_calls
from infotree.envs.tasks.tables import read_tables
from infotree.errors import SandboxError
from infotree.executors import Limits, Result
from infotree.executors.client import Client, RemoteSandbox
from infotree.executors.guest import wire
from infotree.executors.machine.client import ServedMachine
from tests.agents.families import tokenizer_of
from tests.agents.scripted import EchoEnv

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck)
)

PIECES = ["<tool_call>", "</tool_call>", '{"name": "python", ', '"arguments": ', '"parameters": ', '{"code": ', '"x"']
PIECES += ["<think>", "</think>", "<|python_tag|>", "<|tool_call_start|>", "<|tool_call_end|>", "[python(code=", ")]"]
PIECES += ["<function=python>", "<parameter=code>", "</parameter>", "</function>", "```python\n", "\n```"]
PIECES += [*'{}[]"\\,\n\0\ud800', "}}", "NaN", "1e999", "9" * 5000, "[" * 3000, "null", "**"]
turns = st.lists(st.sampled_from(PIECES) | st.text(max_size=4), max_size=14).map("".join)
scalars = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | turns
values = st.recursive(scalars, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=5)


@seeded
@given(st.lists(st.tuples(turns, st.dictionaries(turns, values, max_size=2)), max_size=3), st.text('ab \n"{'))
def test_calls_are_read_as_they_were_written(calls, between):
    action = between.join(tool_call(name, **arguments) for name, arguments in calls)
    assert parse_calls(between + action + between) == [ToolCall(*call) for call in calls]


@pytest.mark.parametrize("family", ["qwen2_5", "qwen3", "llama3_1", "lfm2", "qwen3_6", None])
def test_any_turn_is_an_answer_or_gets_an_observation(family):
    chat, env = ChatFormat(tokenizer_of(family), fenced_python=True), EchoEnv(max_tool_calls=100)

    @seeded
    @given(turns)
    def play(text):
        action = chat.action(text, env.reset()[1]["tools"])
        observation, reward, terminated, truncated, _ = env.step(action)
        assert (reward in (1, -1), terminated, truncated) == (not parse_calls(action), not parse_calls(action), False)
        assert terminated or chat.between([0], [("python", observation)])

    play()


def tasks_of(path, env="InfoTree/Math-v0"):
    with gym.make(env, data=path) as made:
        return [(task.prompt, task.answer) for task in made.unwrapped.tasks]


cells = st.text("ab 07/.,;\t\"'\n\u00e9\u4e2d", min_size=1, max_size=8).filter(lambda text: text == text.strip())


@seeded
@given(
    st.lists(st.tuples(cells, cells), min_size=1, max_size=4),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_table_is_read_as_it_was_written(tmp_path, rows, delimiter, encoding):
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows([("problem", "answer"), *rows])
    (path := tmp_path / "tasks.csv").write_bytes(text.getvalue().encode(encoding))
    [table] = read_tables(path, None, None, "test")
    assert [(row["problem"], row["answer"]) for _, row in table.rows] == rows


@pytest.mark.parametrize("suffix", ["csv", "json", "jsonl", "jsonl.gz", "parquet", "xlsx"])
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, suffix):
    import pandas

    frame, path = pandas.DataFrame({"problem": ["1 + 1", "Halve 1."], "answer": ["2", "1/2"]}), tmp_path / f"t.{suffix}"
    if "json" in suffix:
        frame.to_json(path, orient="records", lines="jsonl" in suffix)
    else:
        getattr(frame, f"to_{suffix}".replace("xlsx", "excel"))(path, index=False)
    sound = path.read_bytes()

    @seeded
    @given(st.integers(0, len(sound)), st.sampled_from([0, 1, 2, 9, len(sound)]), st.binary(max_size=3))
    def read(start, removed, added):
        path.write_bytes(sound[:start] + added + sound[start + removed :])
        try:
            [table] = read_tables(path, None, None, "test")
        except ValueError as error:
            assert path.name in str(error)  # noqa: PT017
        else:
            assert table.rows

    read()


COLUMNS = {
    "Math": {"problem": "p", "answer": "1", "id": "a", "level": 1},
    "OlympiadBench": {"question": "p", "final_answer": ["1"], "is_multiple_answer": False, "unit": None, "error": None},
    "GAIA": {"task_id": "a", "Question": "q", "Level": 1, "Final answer": "x", "file_name": ""},
    "SearchQA": {"question": "q", "answer": "x", "answer_aliases": ["y"], "id": "a"},
    "APPS": {"question": "q", "input_output": {"inputs": ["1"], "outputs": ["1"]}, "starter_code": "", "solutions": ""},
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_row_of_any_values_is_a_task_or_is_refused_by_its_place(name):
    @seeded
    @given(st.dictionaries(st.sampled_from(sorted(COLUMNS[name])), values, min_size=1, max_size=2))
    def load(changes):
        try:
            [(prompt, _)] = tasks_of([COLUMNS[name] | changes], f"InfoTree/{name}-v0")
        except (ValueError, FileNotFoundError) as error:
            assert "data" in str(error)  # noqa: PT017
        else:
            assert isinstance(prompt, str)

    assert len(tasks_of([COLUMNS[name]], f"InfoTree/{name}-v0")) == 1
    load()


def reader_of(data):
    stream = io.BytesIO(data)

    def read(size):
        assert size < 1 << 20, "the host would hold more than its limit"
        if len(part := stream.read(size)) < size:
            raise ConnectionError
        return part

    return read


@seeded
@given(st.integers(0, 40) | st.integers(0, 2**32 - 1), st.integers(0, 9) | st.integers(0, 2**64 - 1), turns)
def test_any_bytes_from_a_sandbox_are_a_bounded_message_or_an_error(header_size, body_size, text):
    data = text.encode(errors="surrogatepass")
    for sizes in ((header_size, body_size), (len(data), 0)):
        with suppress(ValueError, ConnectionError):
            header, body = wire.unpack(reader_of(struct.pack("!IQ", *sizes) + data), 100)
            assert (type(header), len(body)) == (dict, sizes[1])


class Replying(Client):
    def __init__(self, header, body):
        super().__init__(Limits())
        self.message = wire.pack(header, body)

    def discard(self, key):
        pass

    def _exchange(self, header, body, seconds):
        return wire.unpack(reader_of(self.message), 1000)


words = st.sampled_from(["ok", "error", "timeout", "crash", "fork", "file", 2])


@seeded
@given(st.dictionaries(st.sampled_from(["status", "error", "errno", "reason"]), words | scalars), st.binary())
def test_any_reply_of_a_sandbox_is_a_result_or_our_failure(header, body):
    client = Replying(json.loads(json.dumps(header)), body)
    if "error" in header or header.get("status") not in ("ok", "error", "timeout", "crash"):
        with pytest.raises(SandboxError):
            RemoteSandbox(client, None).run("python", "1", 1)
    else:
        assert RemoteSandbox(client, None).run("python", "1", 1) == Result(
            body.decode(errors="replace"), header["status"]
        )
    if "error" in header:
        with pytest.raises((SandboxError, OSError)):
            RemoteSandbox(client, None).read_file("a")


class ReplyingMachine(ServedMachine):
    snapshot = close = None

    def __init__(self, line):
        self.line = line

    def _exchange(self, request, timeout):
        return self.line


parts = st.lists(words | st.none(), min_size=2, max_size=3) | values
replies = st.dictionaries(st.sampled_from(["value", "error", "errno"]), parts) | values


@seeded
@given(replies.map(json.dumps) | turns)
def test_any_reply_of_a_machine_is_a_result_or_our_failure(text):
    machine = ReplyingMachine(text.encode(errors="surrogatepass"))
    with suppress(SandboxError):
        result = machine.run("bash", "true", 1)
        assert (type(result.output), result.status in ("ok", "error", "timeout", "crash")) == (str, True)
    with suppress(SandboxError):
        ended = machine.execute(["true"], 1)
        assert [ended.code, ended.stdout, ended.stderr] == json.loads(text)["value"]
    with suppress(SandboxError, OSError):
        assert type(machine.read_file("a")) is bytes
