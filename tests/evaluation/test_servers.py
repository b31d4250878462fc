"""`ServerAgent` and the judge on servers that differ in their API, their token limit and the form of their replies."""

import copy
import json
import re

import pytest
from PIL import Image

from infotree import Task, ToolEnv, tool
from infotree.agents import ServerAgent
from infotree.envs import pictures
from infotree.envs.graders.judge import Judge
from infotree.envs.graders.judged import is_same_answer
from infotree.errors import InfrastructureError
from infotree.evaluation import evaluate
from infotree.search import load_trees
from tests.evaluation.responses_api import (
    ONLY_RESPONSES,
    TOOLS_NEED_RESPONSES,
    call,
    message,
    responds,
    serving_responses,
    thought,
)
from tests.evaluation.server import refuses, says, serving

RED = Image.new("RGB", (8, 8), "red")
THINKING = {"type": "thinking", "thinking": [{"type": "text", "text": "Perhaps 8."}]}


class Squares(ToolEnv):
    def load_tasks(self):
        return [Task("0", "Square 3.", "9")]

    @tool
    def square(self, n: int = 0) -> str:
        """Square a number."""
        return str(n * n)

    @tool
    def card(self):
        """Show the card."""
        return RED

    def grade(self, task, answer):
        return answer == task.answer


@pytest.fixture
def play(tmp_path):
    """Plays one episode on a server, and gives its last turn (None if it failed) and the requests."""

    def run(server, **options):
        with server as (url, requests):
            evaluate(Squares(), ServerAgent("m", url, **options), tmp_path)
        episodes = list(load_trees(tmp_path / "episodes.jsonl")) if (tmp_path / "episodes.jsonl").exists() else []
        return episodes[0].leaves[0].turn if episodes else None, requests

    return run


def in_turn(*replies):
    waiting = list(replies)
    return lambda request: waiting.pop(0)


def test_reasoning_goes_back_with_each_tool_result_on_the_responses_api(play):
    first = [thought(), message("Let me see.", phase="commentary"), call("square", '{"n": 2}'), call("square", '{"n')]
    second = [thought(), call("square", '{"n": 3}')]
    last = responds(thought("It is 9."), message("Nearly done.", phase="commentary"), message("9"))
    options = {"reasoning_effort": "high", "tool_choice": {"type": "function", "function": {"name": "square"}}}
    server = serving_responses(in_turn(responds(*first), responds(*second), last))
    turn, requests = play(server, system_prompt="Be brief.", request_options=options)

    assert (turn.reward, turn.text) == (1, "<think>It is 9.</think>9")
    # Chat completions and the temperature are each refused once, and not tried again.
    assert [("input" in each, "temperature" in each) for each in requests] == [(0, 1), (1, 1), (1, 0), (1, 0), (1, 0)]
    sent, items = requests[-1], requests[-1]["input"]
    assert items[:2] == [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Square 3."}]
    assert items[2:6] + items[8:10] == [*first[:3], first[3] | {"arguments": "{}"}, *second]
    assert [items[6]["output"], "not valid JSON" in items[7]["output"], items[10]["output"]] == ["4", True, "9"]
    assert (sent["max_output_tokens"], sent["store"], sent["reasoning"]) == (4076, False, {"effort": "high"})
    assert sent["tool_choice"] == {"type": "function", "name": "square"}
    tool = next(tool for tool in sent["tools"] if tool["name"] == "square")
    assert (tool["strict"], list(tool["parameters"]["properties"])) == (False, ["n"])


def test_a_short_history_drops_a_turn_together_with_its_reasoning(play):
    turns = [[thought(), call("square", json.dumps({"n": n}))] for n in (2, 3)]
    server = serving_responses(in_turn(*(responds(*items) for items in turns), responds(message("9"))))
    turn, requests = play(server, history_turns=1)
    assert (turn.reward, requests[-1]["input"][1:-1]) == (1, turns[1])


def test_an_episode_that_began_on_chat_completions_goes_on_with_its_history(play):
    chat = in_turn(says("Let me see.", [("square", '{"n": 3}')]), TOOLS_NEED_RESPONSES)
    turn, requests = play(serving_responses(lambda request: responds(message(request["input"][-1]["output"])), chat))
    assert turn.reward == 1
    assert requests[-1]["input"][1:3] == [
        {"role": "assistant", "content": "Let me see."},
        {"type": "function_call", "call_id": "call-0", "name": "square", "arguments": '{"n": 3}'},
    ]


@pytest.mark.parametrize("sees", [True, False])
@pytest.mark.slow_after_first
def test_a_picture_or_its_note_reaches_the_responses_api(play, sees):
    def reply(request):
        if "input_image" in json.dumps(request) and not sees:
            return refuses("This model does not support image inputs.")
        return responds(thought(), call("card", "{}") if len(request["input"]) == 1 else message("9"))

    turn, requests = play(serving_responses(reply))
    shown = requests[-1]["input"][-1]["content"]
    assert turn.reward == 1
    assert (pictures.load(shown[0]["image_url"]) == RED) if sees else (shown == pictures.NOT_SHOWN)


CUT, FILTERED = ({"status": "incomplete", "reason": reason} for reason in ("max_output_tokens", "content_filter"))
REFUSED = {"choices": [{"message": {"role": "assistant", "content": None, "refusal": "9"}, "finish_reason": "stop"}]}
FULL = refuses("Your input exceeds the context window of this model.")


@pytest.mark.parametrize(
    ("on_chat", "on_responses", "outcome"),
    [
        (says("9", finish="length"), responds(message("9"), **CUT), ("token_limit", -1, "9")),
        (says(None, finish="length"), responds(thought(), **CUT), ("token_limit", -1, "")),
        ((200, REFUSED), responds(message(refusal="9")), ("answer", -1, "9")),
        (says(None, finish="content_filter"), responds(**FILTERED), ("answer", -1, "")),
        (FULL, FULL, ("token_limit", -1, "")),
        (says("9", finish="error"), responds(message("9"), status="failed"), None),
        ((200, {}), (200, {}), None),
    ],
)
@pytest.mark.parametrize("api", ["chat", "responses"])
@pytest.mark.slow_after_first
def test_both_apis_end_an_episode_alike(play, api, on_chat, on_responses, outcome):
    if api == "chat":
        server = serving(lambda request: on_chat if request["messages"][1:] else says(calls=[("square", "{}")]))
    else:
        server = serving_responses(
            lambda request: on_responses if request["input"][1:] else responds(call("square", ""))
        )
    turn, _ = play(server)
    assert (turn and (turn.ending, turn.reward, turn.text)) == outcome


@pytest.mark.parametrize(
    ("finish", "ending"),
    [
        *((failure, None) for failure in ("insufficient_system_resource", "aborted", "network_error")),
        *((full, "token_limit") for full in ("model_length", "model_context_window_exceeded")),
        ("eos", "answer"),
    ],
)
@pytest.mark.slow_after_first
def test_a_reply_that_the_provider_broke_off_is_not_graded(play, finish, ending):
    turn, _ = play(serving(lambda request: says("9", finish=finish)))
    assert (turn and turn.ending) == ending


@pytest.mark.parametrize(("tokens", "ending"), [(5, "answer"), (6, "token_limit")])
def test_a_limit_below_the_least_that_the_responses_api_takes_holds(play, tokens, ending):
    turn, requests = play(serving_responses(lambda request: responds(message("9"), tokens=tokens)), max_tokens=5)
    assert (turn.ending, requests[-1]["max_output_tokens"]) == (ending, 16)


def test_a_temperature_that_was_chosen_is_never_dropped(play):
    turn, requests = play(serving_responses(lambda request: responds(message("9"))), temperature=0.5)
    assert (turn, {request["temperature"] for request in requests}) == (None, {0.5})


@pytest.mark.parametrize(
    "thinking",
    [
        THINKING,
        {"type": "thinking", "thinking": "Perhaps 8.", "signature": "abc"},
        {"type": "reasoning", "summary": [{"type": "summary_text", "text": "Perhaps 8."}]},
    ],
)
@pytest.mark.slow_after_first
def test_of_a_list_of_parts_the_text_is_graded_and_the_whole_goes_back(play, thinking):
    calling = says([thinking], [("square", {"n": 3})])
    turn, requests = play(serving(in_turn(calling, says([thinking, {"type": "text", "text": "9"}]))))
    assert (turn.reward, turn.text) == (1, "<think>Perhaps 8.</think>9")
    _, sent, result = requests[-1]["messages"]
    assert (sent["content"], result["content"]) == ([thinking], "9")
    assert sent["tool_calls"][0]["function"]["arguments"] == '{"n": 3}'


def caps_in(requests):
    return [{name: value for name, value in request.items() if name.startswith("max_")} for request in requests]


def solve(request):
    return says("9") if request["messages"][1:] else says(calls=[("square", '{"n": 3}')])


@pytest.mark.parametrize(
    ("refused", "refusal", "kept"),
    [
        (
            "max_tokens",
            refuses("Unsupported parameter: 'max_tokens' is not supported. Use 'max_completion_tokens' instead."),
            "max_completion_tokens",
        ),
        (
            "max_tokens",
            refuses("Setting 'max_tokens' and 'max_completion_tokens' at the same time is not supported."),
            "max_completion_tokens",
        ),
        (
            "max_completion_tokens",
            refuses("[{'type': 'extra_forbidden', 'loc': ('body', 'max_completion_tokens')}]", 422),
            "max_tokens",
        ),
    ],
)
@pytest.mark.slow_after_first
def test_the_limit_goes_under_the_name_that_the_server_takes(play, refused, refusal, kept):
    turn, requests = play(serving(lambda request: refusal if refused in request else solve(request)), max_tokens=50)
    assert (turn.reward, caps_in(requests)) == (1, [{refused: 50, kept: 50}, {kept: 50}, {kept: 40}])


def test_a_refusal_of_the_limit_that_quotes_the_request_does_not_cost_the_temperature(play):
    def reply(request):
        is_refused = "max_tokens" in request
        return refuses(f"Give only one limit. Input: {request}", 422) if is_refused else solve(request)

    turn, requests = play(serving(reply))
    assert (turn.reward, {request.get("temperature") for request in requests}) == (1, {1})


@pytest.mark.parametrize(("max_tokens", "ending"), [(20, "answer"), (19, "token_limit")])
def test_the_limit_holds_on_a_server_that_ignores_it(play, max_tokens, ending):
    turn, requests = play(serving(solve), max_tokens=max_tokens)
    assert (turn.ending, requests[-1]["max_tokens"]) == (ending, max_tokens - 10)


def test_a_limit_in_the_request_options_lowers_the_cap_and_none_removes_its_name(play):
    _, requests = play(serving(solve), max_tokens=25, request_options={"max_tokens": 20, "max_completion_tokens": None})
    assert caps_in(requests) == [{"max_tokens": 20}, {"max_tokens": 15}]


def test_a_limit_above_vllms_context_is_left_out_only_while_it_is_too_large(play):
    def reply(request):
        name = "max_completion_tokens" if "max_completion_tokens" in request else "max_tokens"
        if request.get(name, 0) > 45:
            return refuses(f"{name}={request[name]} cannot be greater than max_model_len=max_total_tokens=45.")
        return solve(request)

    turn, requests = play(serving(reply), max_tokens=50)
    assert (turn.reward, caps_in(requests)[-2:]) == (1, [{}, {"max_tokens": 40, "max_completion_tokens": 40}])


def verdict(request, word="correct"):
    return f"VERDICT {re.search(r'VERDICT (.+?):', json.dumps(request))[1]}: {word}"


def test_the_judge_and_its_copies_use_the_responses_api_for_a_model_that_has_no_other():
    def reply(request):
        is_right = "Lethe" not in request["input"][1]["content"]
        return responds(thought("Hm."), message(verdict(request, "correct" if is_right else "incorrect")))

    with serving_responses(reply, lambda request: ONLY_RESPONSES) as (url, requests):
        judge = Judge("m", url)
        assert is_same_answer(judge, "Which river?", "Ossin", "Ossin")
        assert not is_same_answer(copy.deepcopy(judge), "Which river?", "Ossin", "Lethe")
    assert (len(requests), requests[-1]["store"]) == (4, False)


@pytest.mark.parametrize(
    ("reply", "error"),
    [
        (lambda request: responds(message(verdict(request)), **CUT), "was cut off"),
        (lambda request: responds(message(verdict(request)), **FILTERED), "was cut off"),
        (lambda request: responds(message(refusal=verdict(request))), "declined"),
        (lambda request: responds(message(verdict(request)), status="failed"), "no usable reply"),
        (lambda request: refuses("secret"), "HTTP 400"),
    ],
)
@pytest.mark.slow_after_first
def test_a_judges_failure_on_the_responses_api_is_no_verdict_and_quotes_nothing(reply, error):
    server = serving_responses(reply, lambda request: ONLY_RESPONSES)
    with server as (url, _), pytest.raises(InfrastructureError, match=error) as caught:
        is_same_answer(Judge("m", url), "Which river?", "Ossin", "Ossin")
    assert (caught.value.__context__, "secret" in str(caught.value)) == (None, False)


def test_the_judges_verdict_is_read_from_a_list_of_parts():
    def reply(request):
        doubt = {"type": "thinking", "thinking": verdict(request, "incorrect")}
        return says([THINKING, {"type": "text", "text": verdict(request)}, doubt])

    with serving(reply) as (url, _):
        assert is_same_answer(Judge("m", url), "Which river?", "Ossin", "Ossin")
