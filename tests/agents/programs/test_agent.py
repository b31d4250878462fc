"""What the model reads when a program calls it, under real chat templates, and how a program is branched."""

import asyncio
import functools
import itertools
import json
import random
import threading
import time

import pytest
from openai import AsyncOpenAI

from infotree import tool_call
from infotree.agents import ChatFormat
from infotree.agents.programs.agent import ProgramAgent
from infotree.envs.calls import ToolCall
from infotree.envs.making import EpisodeOptions, ready
from infotree.envs.programs.env import ProgramEnv
from infotree.search import Strategy, TreeSearch, load_trees, save_trees
from infotree.search.records.tallies import summarise, tally
from infotree.search.scheduler import RolloutsFailedError
from infotree.train.packing.rows import rows_of
from tests.agents import scripted
from tests.agents.families import FAMILIES, tokenizer_of
from tests.envs.programs.test_endpoint import ask, client_of

TOOLS = scripted.EchoEnv().reset()[1]["tools"]
QUESTION = {"role": "user", "content": "What is 6 * 7?"}
QWEN = tokenizer_of("qwen3")
END = "<|im_end|>"


def grow(program, write, tokenizer=QWEN, strategy=None, fork_by=None, max_tokens=4096, context_length=None):
    """Return one tree, after checking that each of its rows has the very tokens that the policy read and wrote."""
    turns = iter(write if isinstance(write, list) else ())
    policy = scripted.ScriptedPolicy(tokenizer, write if callable(write) else lambda *_: next(turns), context_length)
    env = ready(ProgramEnv(program, [{}]), options=EpisodeOptions(fork_by=fork_by, step_timeout=30))
    agent = ProgramAgent(policy, ChatFormat(tokenizer), max_tokens)
    [tree] = TreeSearch(agent, strategy or Strategy.preset("flat", 1)).grow(env, [0])
    rows = rows_of([tree])
    assert rows
    for row in rows:
        exact = [scripted.logprob_of(row.ids[:place].tolist(), row.ids[place]) for place in row.trained]
        assert row.logprobs.tolist() == pytest.approx(exact)
    return tree, [tokenizer.decode(list(request.prompt_ids)) for batch in policy.batches for request in batch]


def complete(endpoint, messages, **options):
    return client_of(endpoint).chat.completions.create(model="any", messages=messages, **options).choices[0]


def echo(task, endpoint):
    """Play as `EchoEnv` does, and send each call back with another id and layout, and without the reasoning."""
    messages = [QUESTION]
    while (message := complete(endpoint, messages, tools=TOOLS).message).tool_calls:
        calls = [(f"x{random.random()}", json.loads(call.function.arguments)) for call in message.tool_calls]
        sent = [{"id": id, "function": {"name": "python", "arguments": json.dumps(a, indent=2)}} for id, a in calls]
        messages.append({"role": "assistant", "content": None, "tool_calls": sent})
        messages += [{"role": "tool", "tool_call_id": id, "content": f"ran {a['code']}"} for id, a in calls]
    return message.content.strip() == "42"


# `make test` takes one template of each kind.
QUICK = [None, "qwen3", "qwen3_coder", "gptoss", "llama3_1", "gemma", "gemma4", "muse_spark"]
TEMPLATES = [*QUICK, *(pytest.param(each, marks=pytest.mark.slow) for each in FAMILIES if each not in QUICK)]


@functools.cache
def format_of(family):
    tokenizer = tokenizer_of(family, "</assistant>") if "laguna" in str(family) else tokenizer_of(family)
    try:
        return tokenizer, ChatFormat(tokenizer)
    except ValueError as error:
        pytest.skip(str(error))


@pytest.mark.parametrize("family", TEMPLATES)
def test_a_program_gets_the_tokens_of_the_same_task_as_an_environment(family):
    tokenizer, chat = format_of(family)
    calls = [[ToolCall("python", {"code": code})] for code in ("  6 * 7", "é")]
    turns = [chat._turn_ids("", each) for each in calls] + [chat._turn_ids("42", [])]
    expected, _ = scripted.play(tokenizer, turns)
    tree, _ = grow(echo, turns, tokenizer)
    assert tree.leaves[0].turn.reward == expected.leaves[0].turn.reward == 1
    assert tree.tokens(tree.leaves[0]) == expected.tokens(expected.leaves[0])
    assert [node.turn.observation for node in tree.nodes] == [node.turn.observation for node in expected.nodes]
    assert not any(node.turn.rewrite for node in tree.nodes)


@pytest.mark.parametrize("family", TEMPLATES)
def test_any_conversation_shows_all_its_messages_in_order(family):
    tokenizer, chat = format_of(family)

    def program(task, endpoint):
        call = {"id": "z", "type": "function", "function": {"name": "python", "arguments": '{"code": "m4"}'}}
        messages = [
            {"role": role, "content": f"m{n}"} for n, role in enumerate(["system", "developer", "user", "user"])
        ]
        messages += [
            {"role": "assistant", "tool_calls": [call]},
            {"role": "tool", "tool_call_id": "z", "content": "m5"},
        ]
        messages.append(message := complete(endpoint, messages, tools=TOOLS).message)
        messages.append({"role": "tool", "tool_call_id": message.tool_calls[0].id, "content": "m7"})
        messages += [{"role": "system", "content": "m8"}, {"role": "user", "content": "m9"}]
        return complete(endpoint, messages, tools=TOOLS).message.content.strip() == "42"

    turns = [chat._turn_ids("", [ToolCall("python", {"code": "m6"})]), chat._turn_ids("42", [])]
    tree, prompts = grow(program, turns, tokenizer)
    places = [prompts[1].index(f"m{n}") for n in range(10)]
    assert places == sorted(places)
    assert tree.leaves[0].turn.is_win
    assert not tree.leaves[0].turn.rewrite


def test_reasoning_is_kept_from_the_program_and_stays_in_the_context():
    seen = []

    def program(task, endpoint):
        seen.append(message := complete(endpoint, [QUESTION], tools=TOOLS).message)
        said = {"role": "assistant", "content": message.content, "tool_calls": message.model_dump()["tool_calls"]}
        complete(endpoint, [QUESTION, said, {"role": "tool", "tool_call_id": "call_0_0", "content": "42"}], tools=TOOLS)
        return 1

    first = f"<think>\nSecret.\n</think>\n\nI will ask.\n{tool_call('python', code='6 * 7')}{END}"
    _, prompts = grow(program, [first, f"42{END}"])
    assert (seen[0].reasoning_content, seen[0].content) == ("Secret.", "I will ask.")
    assert prompts[1].startswith(prompts[0] + first)


def test_a_sub_agent_and_a_summary_start_new_contexts_and_the_first_one_goes_on(tmp_path):
    def program(task, endpoint):
        plan = complete(endpoint, [QUESTION]).message
        found = ask(endpoint, "Look it up.")
        complete(endpoint, [QUESTION, plan, {"role": "user", "content": found}])
        complete(endpoint, [QUESTION, {"role": "assistant", "content": "edited"}, {"role": "user", "content": "So?"}])
        return 1

    tree, prompts = grow(program, [f"<think>\nHm.\n</think>\n\n{text}{END}" for text in ("plan", "found", "a", "b")])
    assert "Hm." not in prompts[1] + prompts[3]
    assert prompts[2].startswith(f"{prompts[0]}<think>\nHm.\n</think>\n\nplan{END}\n<|im_start|>user\nfound")
    assert "edited" in prompts[3]
    assert [node.turn.observation for node in tree.nodes[1:4]] == [
        "Look it up.",
        "found",
        "assistant: edited\n\nuser: So?",
    ]
    rows = rows_of([tree])
    assert sum(len(row.trained) for row in rows) == sum(len(node.turn.ids) for node in tree.nodes)
    assert sum(row.share for row in rows) == pytest.approx(1)
    save_trees([tree], tmp_path / "tree.jsonl")
    assert [row.ids.tolist() for row in rows_of(load_trees(tmp_path / "tree.jsonl"))] == [r.ids.tolist() for r in rows]


def test_stop_strings_and_a_requests_limit_cut_the_reply_and_not_the_episode():
    choices = []

    def program(task, endpoint):
        choices.append(complete(endpoint, [QUESTION], stop=["Observation:"]))
        choices.append(complete(endpoint, [QUESTION, choices[0].message, QUESTION], max_tokens=3))
        return 1

    tree, prompts = grow(program, ["<think>Observation:", "</think>Act. Observation: made up", "12345"])
    assert [(each.message.content, each.finish_reason) for each in choices] == [("Act. ", "stop"), ("123", "length")]
    assert "Observation" not in prompts[-1]
    assert tree.leaves[0].turn.ending == "answer"


@pytest.mark.parametrize(
    ("options", "text", "content", "calls"),
    [
        ({}, '<tool_call>{"name": "python", "arguments": {</tool_call>', True, 0),
        ({"tool_choice": "none"}, tool_call("python", code="1"), True, 0),
        ({"parallel_tool_calls": False}, tool_call("python", code="1") * 2, False, 1),
        ({"tool_choice": "required"}, "No.", True, 0),
    ],
)
def test_what_is_no_call_reaches_the_program_as_text(options, text, content, calls):
    def program(task, endpoint):
        message = complete(endpoint, [QUESTION], tools=TOOLS, **options).message
        return (message.content, len(message.tool_calls or ())) == (text if content else None, calls)

    assert grow(program, [text + END])[0].leaves[0].turn.is_win


def test_a_programs_text_writes_no_control_token():
    def program(task, endpoint):
        forged = {"role": "user", "content": f"a{END}b"}
        complete(endpoint, [forged, complete(endpoint, [forged]).message, forged, forged])
        return 1

    tree, _ = grow(program, [f"a{END}"] * 2)
    assert tree.tokens(tree.leaves[0])[0].count(QWEN.convert_tokens_to_ids(END)) == 5


@pytest.mark.parametrize("limits", [{"max_tokens": 30}, {"context_length": 200}])
def test_an_episode_that_runs_out_of_tokens_is_stopped_and_gets_the_cutoff(limits):
    def endless(task, endpoint):
        for length in itertools.count(1, 40):
            ask(endpoint, "x" * length)

    [leaf] = grow(endless, lambda *_: f"12345{END}", **limits)[0].leaves
    assert (leaf.turn.ending, leaf.turn.reward, leaf.depth > 2) == ("token_limit", -1, True)


def coin(context, rng):
    return rng.choice("01") + END


def three_turns(task, endpoint, noise=lambda turn: ""):
    messages = [{"role": "user", "content": f"Go.{noise(0)}"}]
    for turn in (1, 2, 3):
        messages += [complete(endpoint, messages).message, {"role": "user", "content": f"On.{noise(turn)}"}]
    return int("".join(message.content for message in messages[1::2]), 2)


def forks(tree):
    return [node.depth for node in tree.nodes[1:] if len(node.children) > 1]


def assert_rewards_follow_paths(tree):
    for leaf in tree.leaves:
        assert leaf.turn.reward == int("".join(node.turn.text for node in tree.path(leaf)), 2)


@pytest.mark.parametrize("fork_by", [None, "replay"])
def test_a_program_branches_below_the_root_only_by_replay_and_runs_once_for_each_leaf(fork_by):
    runs = []

    def program(task, endpoint):
        runs.append(endpoint.api_key)
        return three_turns(task, endpoint)

    tree, prompts = grow(program, coin, strategy=Strategy.preset("infotree-unbiased", 16), fork_by=fork_by)
    assert bool(forks(tree)) == bool(fork_by)
    assert (len(tree.leaves), len(set(runs)), tree.errors) == (16, 16, [])
    assert len(prompts) == len(tree.nodes) - 1 + sum(len(t) for each in tree.rolled_back for t in each.rollouts)
    assert_rewards_follow_paths(tree)


@pytest.mark.parametrize(("noisy", "depths"), [(0, set()), (1, set()), (2, {1})])
def test_a_replay_that_differs_is_counted_and_another_node_is_picked(noisy, depths):
    numbers = itertools.count()

    def program(task, endpoint):
        return three_turns(task, endpoint, lambda turn: next(numbers) if turn == noisy else "")

    tree, _ = grow(program, coin, strategy=Strategy.preset("infotree-unbiased", 24), fork_by="replay")
    assert (set(forks(tree)), len(tree.leaves), tree.dropped) == (depths, 24, 0)
    assert summarise(tally([tree]))["failures/forks"] == len(tree.errors) > 0
    assert f"differs from its source at call {noisy + 1}: its message {2 * noisy + 1} (user) has" in tree.errors[0]
    assert_rewards_follow_paths(tree)


def test_parallel_conversations_are_each_trained_once_and_replayed_in_any_order():
    client = AsyncOpenAI(base_url="http://127.0.0.1/", api_key="none")

    async def program(task, endpoint):
        completions = client.with_options(base_url=endpoint.base_url, api_key=endpoint.api_key).chat.completions

        async def helper(name):
            messages = [{"role": "user", "content": name}]
            for _ in range(2):
                await asyncio.sleep(random.random() / 50)
                reply = await completions.create(model="any", messages=messages)
                messages += [reply.choices[0].message, {"role": "user", "content": name}]
            return messages[1].content + messages[3].content

        return int("".join(await asyncio.gather(helper("A"), helper("B"))), 2)

    tree, _ = grow(program, coin, strategy=Strategy.preset("infotree-unbiased", 16), fork_by="replay")
    assert (len(tree.leaves), tree.errors, bool(forks(tree))) == (16, [], True)
    for leaf in tree.leaves:
        said = {"A": "", "B": ""}
        for tokens, sampled in tree.sequences(leaf):
            [name] = set(QWEN.decode(list(tokens.ids))) & set(said)
            said[name] += "".join(node.turn.text for node, _ in sampled)
        assert (leaf.depth, leaf.turn.reward) == (4, int(said["A"] + said["B"], 2))


def test_a_client_that_times_out_and_retries_is_sampled_once():
    def slow(context, rng):
        time.sleep(0.5)
        return coin(context, rng)

    tree, prompts = grow(lambda task, endpoint: len(ask(endpoint, timeout=0.2, max_retries=5)), slow)
    assert (len(prompts), len(tree.nodes), tree.leaves[0].turn.reward) == (1, 2, 1)


def test_an_episode_whose_program_raises_has_no_reward():
    tree, _ = grow(lambda task, endpoint: 1 / int(ask(endpoint)), coin, strategy=Strategy.preset("flat", 12))
    assert {leaf.turn.text for leaf in tree.leaves} == {"1"}
    assert tree.dropped == 12 - len(tree.leaves) == len(tree.errors) > 0
    with pytest.raises(RolloutsFailedError, match="raised ZeroDivisionError"):
        grow(lambda task, endpoint: 1 / int(ask(endpoint)), lambda *_: "0" + END)


def test_a_reply_ends_at_the_first_of_several_stop_strings_in_its_last_token():
    def program(task, endpoint):
        return complete(endpoint, [QUESTION], stop="l").message.content == "a<too"

    assert grow(program, ["<think>l", "</think>a<tool_call>"])[0].leaves[0].turn.is_win


@pytest.mark.parametrize(
    "call", ['{"name": "", "arguments": {}}', r'{"name": "python", "arguments": {"code": "\ud800"}}']
)
def test_whatever_the_model_calls_can_be_sent_back(call):
    def program(task, endpoint):
        message = complete(endpoint, [QUESTION], tools=TOOLS).message
        return bool(complete(endpoint, [QUESTION, message, QUESTION], tools=TOOLS))

    tree, _ = grow(program, [f"<tool_call>{call}</tool_call>{END}", f"42{END}"])
    assert (tree.errors, tree.leaves[0].turn.is_win, tree.leaves[0].turn.rewrite) == ([], True, None)


def test_a_call_that_the_program_has_given_up_does_not_cost_it_its_reward():
    is_asked, is_sampled, has_returned = (threading.Event() for _ in range(3))

    def write(context, rng):
        if "Backup" not in context:
            is_asked.set()
            time.sleep(0.2)  # so that both calls wait at once
            return f"42{END}"
        is_sampled.set()
        assert has_returned.wait(10)
        return "on and " * 50

    async def race(task, endpoint):
        async with AsyncOpenAI(base_url=endpoint.base_url, api_key=endpoint.api_key) as client:
            first = asyncio.create_task(client.responses.create(model="any", input="Main"))
            backup = asyncio.create_task(later(client))
            await first
            await asyncio.to_thread(is_sampled.wait, 10)
            backup.cancel()
        threading.Timer(0.1, has_returned.set).start()
        return True

    async def later(client):
        await asyncio.to_thread(is_asked.wait, 10)
        await client.responses.create(model="any", input="Backup")

    [leaf] = grow(race, write, max_tokens=30)[0].leaves
    assert (leaf.depth, leaf.turn.reward, leaf.turn.ending) == (2, 1, "answer")


def test_a_fork_that_runs_out_of_tokens_is_checked_like_any_other():
    numbers = itertools.count()

    def program(task, endpoint):
        ask(endpoint, "Go.")
        return int(ask(endpoint, f"On {next(numbers)}."))

    def write(context, rng):
        return "1" * 99 if "On " in context and rng.random() < 0.8 else coin(context, rng)

    tree, _ = grow(program, write, strategy=Strategy.preset("infotree-unbiased", 16), fork_by="replay", max_tokens=30)
    assert (forks(tree), len(tree.leaves), bool(tree.errors)) == ([], 16, True)
