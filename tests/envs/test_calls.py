import time

import pytest

from infotree import tool_call
from tests.agents.scripted import EchoEnv

CALL, OTHER = tool_call("python", code="a"), tool_call("python", code="b")
BARE = '{"name": "python", "arguments": {"code": "a"}}'


def step(turn):
    env = EchoEnv()
    env.reset()
    observation, _, terminated, _, _ = env.step(turn)
    return None if terminated else observation


@pytest.mark.parametrize(
    ("turn", "observation"),
    [
        (f"<think>{CALL}</think>42", None),
        (f"Hm. <think>a</think> <think>{CALL}</think>42", None),
        (f"{CALL} would do, but no.</think>42", None),
        ("<think>No <tool_call> is needed.</think>42", None),
        ("No <tool_call> is needed.</think>42", None),
        (f"<think>{CALL}</think>{OTHER}", "ran b"),
        (f"{CALL}</think>{OTHER}", "ran b"),
        (f"{CALL}<think>{OTHER}</think>", "ran a"),
        (f"<think>It is never closed. {CALL}", "ran a"),
        (f"{CALL}</think>\n", "ran a"),
        (tool_call("python", code="<think>") + tool_call("python", code="</think>"), "ran <think>\n\nran </think>"),
    ],
)
def test_a_call_that_was_only_considered_does_not_run(turn, observation):
    assert step(turn) == observation


@pytest.mark.parametrize("form", ["{}", " {}\n", "```json\n{}\n```", "```\n{}\n```", "<think>So.</think>\n{}"])
def test_a_call_without_its_tags_runs(form):
    assert step(form.format(BARE)) == "ran a"


@pytest.mark.parametrize(
    "turn",
    [
        BARE.replace("arguments", "parameters"),
        BARE[:-3],
        f"[{BARE}]",
        f"Let me see. {BARE}</tool_call>",
        f"{BARE}\n{BARE}",
        f'{{"type": "function", "function": {BARE}}}',
    ],
)
def test_an_untagged_call_in_another_shape_is_told_the_format(turn):
    assert "each call stands between <tool_call> and </tool_call>" in step(turn)


@pytest.mark.parametrize(
    "turn", [BARE.replace("python", "Ada"), '{"name": "python", "year": 1991}', f"I would send {BARE}", "", "[]"]
)
def test_other_json_is_an_answer(turn):
    assert step(turn) is None


@pytest.mark.parametrize("piece", ["<think>", "</think>", "<tool_call></think>", '<tool_call>"</think>', '{"name":'])
def test_a_megabyte_of_tags_is_read_in_linear_time(piece):
    def seconds(size):
        start = time.process_time()
        step(piece * (size // len(piece)))
        return time.process_time() - start

    assert seconds(1_000_000) < 40 * seconds(100_000) + 0.5
