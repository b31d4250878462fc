"""The endpoint as OpenAI's own client sees it. The test plays the model, by stepping the environment."""

import asyncio
import gc
import json
import os
import socket
import threading
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import openai
import psutil
import pydantic
import pytest
from openai.types.chat import ChatCompletion, ChatCompletionChunk
from openai.types.responses import Response, ResponseStreamEvent

from infotree.envs.programs import server
from infotree.envs.programs.calls import Answer
from infotree.envs.programs.env import ProgramEnv
from infotree.errors import ProgramError
from infotree.openai_api.reply import Call, Reply

CLIENT = openai.OpenAI(base_url="http://127.0.0.1/", api_key="none", max_retries=0)
HELLO = [{"role": "user", "content": "Hello"}]
LOOK = {"name": "look", "parameters": {"type": "object", "properties": {"at": {"type": "string"}}}}
CALLING = Reply("Let me see.", "Hm.", "", [Call(None, "look", '{"at": "é"}'), Call(None, "look", "{}")], "stop", 7, {})


def client_of(endpoint, **options):
    return CLIENT.with_options(base_url=endpoint.base_url, api_key=endpoint.api_key, **options)


def ask(endpoint, text="Hello", attempt=0, **options):
    reply = client_of(endpoint, **options).chat.completions.create(
        model="any",
        messages=[{"role": "user", "content": text}],
        extra_headers={"x-stainless-retry-count": str(attempt)} if attempt else None,
    )
    return reply.choices[0].message.content


def saying(text):
    return Reply(text, "", "", [], "stop", 1, {})


def play(program, replies, **settings):
    """Return the program's calls, and the last step."""
    with ProgramEnv(program, [{}]) as env:
        vars(env).update(settings)
        calls, step = [], env.reset()
        for reply in replies:
            calls.append(step[-1]["call"])
            step = env.step(Answer(calls[-1], reply, 11))
        return calls, step


def result_of(function, *replies):
    results = []
    calls, (_, _, terminated, _, _) = play(lambda task, endpoint: results.append(function(endpoint)) or 1, replies)
    assert terminated
    return results[0], calls


@contextmanager
def live_endpoint():
    endpoints = []
    with ProgramEnv(lambda task, endpoint: endpoints.append(endpoint) or len(ask(endpoint)), [{}]) as env:
        env.reset()
        yield endpoints[0]


@pytest.fixture(scope="module")
def endpoint():
    with live_endpoint() as live:
        yield live


def test_a_chat_completion_is_the_same_streamed_or_not():
    def both(endpoint):
        completions, request = client_of(endpoint).chat.completions, {"model": "mine", "messages": HELLO}
        raw = completions.with_raw_response.create(**request).text
        with completions.stream(**request, stream_options={"include_usage": True}) as stream:
            chunks = [event.chunk for event in stream if event.type == "chunk"]
            return ChatCompletion.model_validate_json(raw), stream.get_final_completion(), chunks

    (whole, streamed, chunks), _ = result_of(both, CALLING, CALLING)
    for number, completion in enumerate((whole, streamed)):
        [choice] = completion.choices
        assert (choice.message.content, choice.message.reasoning_content) == ("Let me see.", "Hm.")
        assert [(each.id, each.function.name, each.function.arguments) for each in choice.message.tool_calls] == [
            (f"call_{number}_0", "look", '{"at": "é"}'),
            (f"call_{number}_1", "look", "{}"),
        ]
        assert (choice.finish_reason, completion.model, completion.usage.total_tokens) == ("tool_calls", "mine", 18)
    assert all(ChatCompletionChunk.model_validate(chunk.model_dump()) for chunk in chunks)


def test_a_response_is_the_same_streamed_or_not_and_can_be_continued_in_both_ways():
    def three(endpoint):
        responses = client_of(endpoint).responses
        request = {"model": "mine", "instructions": "Be brief.", "tools": [{"type": "function"} | LOOK]}
        whole = Response.model_validate_json(responses.with_raw_response.create(input="Hello", **request).text)
        results = [
            {"type": "function_call_output", "call_id": each.call_id, "output": "A"} for each in whole.output[2:]
        ]
        with responses.stream(input=[*HELLO, *whole.output, *results], **request) as stream:
            list(stream)
            streamed = stream.get_final_response()
        events = list(responses.create(input=results, previous_response_id=whole.id, stream=True, **request))
        return whole, streamed, events

    (whole, streamed, events), calls = result_of(three, CALLING, CALLING, saying("Done."))
    for response in (whole, streamed):
        assert [item.type for item in response.output] == ["reasoning", "message", "function_call", "function_call"]
        assert (response.output_text, response.output[2].arguments) == ("Let me see.", '{"at": "é"}')
    assert "".join(event.delta for event in events if event.type == "response.output_text.delta") == "Done."
    assert all(pydantic.TypeAdapter(ResponseStreamEvent).validate_python(event.model_dump()) for event in events)
    assert [(call.continues, call.inherited) for call in calls] == [(None, 0), (0, 3), (0, 3)]
    assert calls[1].messages == calls[2].messages
    assert [message["role"] for message in calls[2].messages] == ["system", "user", "assistant", "tool", "tool"]


PICTURE = [{"role": "user", "content": [{"type": "image_url", "image_url": {"url": "data:,"}}]}]


@pytest.mark.parametrize(
    ("api", "fields", "param"),
    [
        ("chat", {"n": 2}, "n"),
        ("chat", {"logprobs": True}, "logprobs"),
        ("chat", {"logit_bias": {"5": 100}}, "logit_bias"),
        ("chat", {"response_format": {"type": "json_object"}}, "response_format"),
        ("chat", {"tool_choice": {"type": "function", "function": {"name": "look"}}}, "tool_choice"),
        ("chat", {"functions": [LOOK]}, "functions"),
        ("chat", {"guided_regex": "a+"}, "guided_regex"),
        ("chat", {"messages": PICTURE}, "messages"),
        ("chat", {"messages": []}, "messages"),
        ("chat", {"messages": "Hello"}, "messages"),
        ("chat", {"messages": [{"role": "user"}]}, "messages"),
        ("chat", {"messages": [{"role": "robot", "content": ""}]}, "messages.0.role"),
        ("chat", {"messages": [{"role": "user", "content": 5}]}, "messages.0.content"),
        ("chat", {"tools": [{"type": "custom"}]}, "tools.0.type"),
        ("chat", {"max_tokens": 0}, "max_tokens"),
        ("chat", {"stop": [""]}, "stop.0"),
        ("responses", {"input": None}, "input"),
        ("responses", {"input": [5]}, "input"),
        ("responses", {"input": [{"type": "function_call"}]}, "input"),
        ("responses", {"input": [{"type": "item_reference", "id": "a"}]}, "input"),
        ("responses", {"tools": [{"type": "web_search"}]}, "tools"),
        ("responses", {"background": True}, "background"),
        ("responses", {"conversation": "a"}, "conversation"),
        ("responses", {"previous_response_id": "resp_9"}, "previous_response_id"),
        ("responses", {"text": {"format": {"type": "json_object"}}}, "response_format"),
    ],
)
def test_a_request_that_cannot_be_honoured_is_refused_by_name(endpoint, api, fields, param):
    client = client_of(endpoint, timeout=10)
    create = client.chat.completions.create if api == "chat" else client.responses.create
    with pytest.raises(openai.BadRequestError) as caught:
        create(model="any", **{"messages" if api == "chat" else "input": HELLO}, extra_body=fields)
    assert (caught.value.param, caught.value.type) == (param, "invalid_request_error")


@pytest.mark.parametrize(
    ("body", "status"), [(b"{", 400), (b"[]", 400), (b"\xff", 400), (b"[" * 9999, 400), (None, 413)]
)
def test_a_malformed_or_oversized_body_gets_an_error_of_openais_form(endpoint, body, status):
    body = body or json.dumps({"messages": [{"role": "user", "content": "a" * server.MOST_BYTES}]}).encode()
    headers = {"Authorization": f"Bearer {endpoint.api_key}"}
    with pytest.raises(urllib.error.HTTPError) as caught:
        urllib.request.urlopen(urllib.request.Request(f"{endpoint.base_url}/chat/completions", body, headers))
    assert (caught.value.status, json.load(caught.value)["error"]["type"]) == (status, "invalid_request_error")


def test_it_lists_its_model_and_serves_nothing_else(endpoint):
    assert [model.id for model in client_of(endpoint).models.list()] == [endpoint.model]
    assert endpoint.base_url.startswith("http://127.0.0.1:")
    assert endpoint.api_key not in repr(endpoint)
    with pytest.raises(openai.NotFoundError, match="embeddings"):
        client_of(endpoint).embeddings.create(model="any", input="a")


def test_a_key_works_only_while_its_episode_lasts():
    endpoints = []
    with ProgramEnv(lambda task, endpoint: endpoints.append(endpoint) or len(ask(endpoint)), [{}]) as env:
        env.step(Answer(env.reset()[1]["call"], saying("abc")))  # it ends
        env.reset()  # this one is stopped by the next
        env.reset()
        ended, stopped, live = endpoints
        for dead in (ended, stopped, server.Endpoint(live.base_url, "wrong")):
            with pytest.raises(openai.AuthenticationError):
                ask(dead)
        assert client_of(live).models.list().data


def test_the_port_closes_with_the_environment():
    with live_endpoint() as endpoint:
        address = ("127.0.0.1", int(endpoint.base_url.split(":")[2].removesuffix("/v1")))
        socket.create_connection(address).close()
    for _ in range(100):
        gc.collect()
        with socket.socket() as probe:
            if probe.connect_ex(address):
                return
        time.sleep(0.05)
    pytest.fail("The port is still open.")


def test_loopback_is_kept_from_a_proxy(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as proxy:  # it never answers
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{proxy.getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "example.test")
        monkeypatch.setenv("NO_PROXY", "example.test")

        def with_a_new_client(endpoint):
            client = openai.OpenAI(base_url=endpoint.base_url, api_key=endpoint.api_key, timeout=5, max_retries=0)
            return client.responses.create(model="any", input="Hello").output_text

        assert result_of(with_a_new_client, saying("Hi"))[0] == "Hi"
        assert os.environ["no_proxy"] == "example.test,127.0.0.1"


@pytest.mark.parametrize("by", ["client", "program"])
@pytest.mark.parametrize("is_answered_first", [True, False])
@pytest.mark.slow_after_first
def test_a_retry_gets_the_first_attempts_reply(by, is_answered_first):
    timed_out, answered = threading.Event(), threading.Event()

    def program(task, endpoint):
        with pytest.raises(openai.APITimeoutError):
            ask(endpoint, timeout=0.3)
        time.sleep(0.1)  # a client backs off
        timed_out.set()
        assert not is_answered_first or answered.wait(10)
        return ask(endpoint, attempt=int(by == "client")) == "once"

    with ProgramEnv(program, [{}]) as env:
        call = env.reset()[1]["call"]
        assert timed_out.wait(10)
        time.sleep(0.2 * (not is_answered_first))
        threading.Timer(0.2, answered.set).start()
        assert env.step(Answer(call, saying("once")))[1:3] == (1, True)


def test_a_retry_that_the_client_marks_gets_a_reply_that_was_already_sent():
    def twice(endpoint):
        return ask(endpoint), ask(endpoint, attempt=1)

    assert result_of(twice, saying("once"))[0] == ("once", "once")


def test_equal_calls_that_are_no_retries_each_get_a_reply():
    def vote(endpoint):
        with ThreadPoolExecutor(3) as pool:
            return sorted([*pool.map(ask, [endpoint] * 3), ask(endpoint)])

    assert result_of(vote, *map(saying, "abcd"))[0] == list("abcd")


def raises(task, endpoint):
    return int(ask(endpoint))


async def raises_async(task, endpoint):
    raise KeyError("lost")


def exits(task, endpoint):
    raise SystemExit(3)


def spins(task, endpoint):
    ask(endpoint)
    while True:
        pass


async def sleeps(task, endpoint):
    await asyncio.sleep(999)


def swallows(task, endpoint):
    try:
        client_of(endpoint).chat.completions.create(model="any", messages=HELLO, n=3)
    except openai.APIError:
        return 0.0


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (raises, r"raises raised ValueError at .*test_endpoint.py:\d+: invalid literal"),
        (raises_async, "raises_async raised KeyError"),
        (exits, "exits raised SystemExit"),
        (spins, r"(?s)spins neither called .* step_timeout \(0.5 s\).* in spins"),
        (sleeps, r"(?s)sleeps neither called .*await asyncio.sleep\(999\)"),
        (lambda task, endpoint: 1.0, "returned without calling its endpoint. Its client must use endpoint.base_url"),
        (swallows, "swallows returned without calling its endpoint. The endpoint refused .* n=3"),
        (lambda task, endpoint: ask(endpoint) and None, "returns must be True or False, or a number, not None"),
        (lambda task, endpoint: ask(endpoint) and float("nan"), "must be a finite number"),
    ],
)
def test_a_program_that_fails_is_named_and_leaves_no_thread(program, message):
    before = set(threading.enumerate())
    with pytest.raises(ProgramError, match=message):
        play(program, [saying("word")], step_timeout=0.5 if program in (spins, sleeps) else 30)
    for thread in (each for each in set(threading.enumerate()) - before if each.name == "infotree-program"):
        thread.join(10)
        assert not thread.is_alive()


def test_a_program_that_calls_on_after_its_episode_is_ended():
    threads = []

    def stubborn(task, endpoint):
        threads.append(threading.current_thread())
        while True:
            try:
                ask(endpoint)
            except Exception:
                continue

    _, step = play(stubborn, [saying("a")] * 2, max_turns=2, cutoff_reward=-3)
    assert (*step[1:4], step[4]["is_success"]) == (-3, False, True, False)
    threads[0].join(10)
    assert not threads[0].is_alive()


@pytest.mark.parametrize(
    ("result", "reward", "has_won"),
    [(True, 1, True), (False, -1, False), (0.5, 0.5, False), ({"a": 2, "b": -1}, 1, True)],
)
def test_a_program_returns_what_a_grader_may(result, reward, has_won):
    _, step = play(lambda task, endpoint: ask(endpoint) and result, [saying("a")])
    assert (step[1], step[4]["is_success"]) == (reward, has_won)


def test_a_requests_sampling_settings_give_one_warning(caplog):
    def picky(endpoint):
        for options in ({"top_p": 1, "n": 1, "user": "a"}, {"temperature": 0, "top_p": 0.5}, {"seed": 1}):
            client_of(endpoint).chat.completions.create(model="any", messages=HELLO, **options)

    result_of(picky, *map(saying, "abc"))
    [warning] = caplog.messages
    assert "asks for top_p, temperature. The run's own sampling settings" in warning


def test_rows_arrive_as_plain_copies_with_their_ids(tmp_path):
    seen = []
    (path := tmp_path / "rows.jsonl").write_text('{"id": "a", "x": [0.10]}\n{"id": "a", "x": []}\n{"y": 1}\n')

    def program(task, endpoint):
        seen.append(task["x"].pop())
        return len(ask(endpoint))

    with ProgramEnv(program, path) as env:
        assert [task.id for task in env.tasks] == ["a", "a#1", "2"]
        for _ in range(2):
            env.reset(options={"task_id": "a"})
    assert [(type(each), each) for each in seen] == [(float, 0.1)] * 2


@pytest.mark.parametrize(
    ("program", "rows", "message"),
    [
        (lambda task: 1, [{}], r"function of \(task, endpoint\)"),
        ("solve", [{}], r"function of \(task, endpoint\)"),
        (raises, [], "one task or more"),
        (raises, ["a"], "Row 1"),
        (raises, iter([{}]), "a list of dicts, a Dataset or a file"),
    ],
)
def test_bad_arguments_are_refused(program, rows, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ProgramEnv(program, rows)


def test_a_program_that_swallows_a_refusal_gets_no_reward_unless_it_asks_again(caplog):
    def falls_back(task, endpoint):
        swallows(task, endpoint)
        return len(ask(endpoint))

    with pytest.raises(ProgramError, match=r"returned right after its endpoint refused a request: .* n=3"):
        play(lambda task, endpoint: ask(endpoint) and swallows(task, endpoint), [saying("a")])
    assert play(falls_back, [saying("abc")])[1][1] == 3
    assert "falls_back went on after its endpoint refused" in caplog.text


def test_a_fault_of_the_endpoint_is_no_reward(monkeypatch):
    def forgiving(task, endpoint):
        with suppress(openai.InternalServerError):
            return len(ask(endpoint))
        return 0

    monkeypatch.setattr(server.chat_completions, "response", lambda *_: 1 / 0)
    with pytest.raises(ProgramError, match="ZeroDivisionError"):
        play(forgiving, [saying("a")])


@pytest.mark.parametrize("kind", ["client", "parallel", "asyncio"])
def test_a_program_that_swallows_a_timeout_gets_no_reward(kind):
    gave_up = threading.Event()

    async def waits_briefly(endpoint):
        async with openai.AsyncOpenAI(base_url=endpoint.base_url, api_key=endpoint.api_key) as client:
            await asyncio.wait_for(client.responses.create(model="any", input="Hello"), 0.5)

    def impatient(task, endpoint):
        with suppress(openai.APITimeoutError, TimeoutError), ThreadPoolExecutor(2) as pool:
            if kind == "asyncio":
                asyncio.run(waits_briefly(endpoint))
            list(pool.map(lambda text: ask(endpoint, text, timeout=0.3), "ab" if kind == "parallel" else "a"))
        threading.Timer(0.1, gave_up.set).start()
        return False

    with ProgramEnv(impatient, [{}]) as env:
        call = env.reset()[1]["call"]
        assert gave_up.wait(10)
        with pytest.raises(ProgramError, match="impatient stopped waiting for a reply"):
            env.step(Answer(call, saying("late")))


def test_an_async_program_that_blocks_the_shared_loop_is_told_so(caplog):
    async def blocking(task, endpoint):
        return len(ask(endpoint))

    async def polite(task, endpoint):
        return len(await asyncio.to_thread(ask, endpoint))

    for program in (polite, blocking):
        play(program, [saying("a")])
    [warning] = caplog.messages
    assert warning.startswith("blocking is async, but calls its endpoint with a blocking client")


def test_a_client_that_is_never_closed_keeps_no_socket_open():
    def program(task, endpoint):
        clients.append(openai.OpenAI(base_url=endpoint.base_url, api_key=endpoint.api_key))
        ports.append(int(endpoint.base_url.split(":")[2].removesuffix("/v1")))
        return len(clients[-1].responses.create(model="any", input="Hello").output_text)

    clients, ports = [], []  # a client is part of a cycle, so it too would live until a full collection
    play(program, [saying("a")])
    assert not [each for each in psutil.Process().net_connections() if each.raddr and each.raddr.port == ports[0]]
