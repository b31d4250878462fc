import math

import gymnasium as gym
import pytest

from infotree import tool, tool_call
from infotree.agents import Agent, ChatFormat, Completion
from infotree.errors import InfrastructureError
from infotree.search import Strategy, TreeSearch
from tests.agents.families import tokenizer_of
from tests.agents.scripted import EchoEnv, ScriptedPolicy, logprob_of, play

TOKENIZER = tokenizer_of("qwen2_5")
END = "<|im_end|>"
CALL, ANSWER = tool_call("python", code="a") + END, "42" + END


class PrintingEnv(EchoEnv):
    def __init__(self, output):
        super().__init__()
        self.output = output

    @tool
    def python(self, code: str) -> str:
        """Run code.

        Args:
            code: The code.
        """
        return self.output


def test_sampled_ids_reach_later_prompts_forks_and_the_tree_unchanged():
    call = '<tool_call>{ "name" :  "python",  "arguments": {"code":"a"} }</tool_call>'
    odd = [*TOKENIZER.convert_tokens_to_ids(["a", "b"]), *TOKENIZER.encode(call + END)]
    assert TOKENIZER.encode(TOKENIZER.decode(odd)) != odd

    policy = ScriptedPolicy(TOKENIZER, lambda context, rng: ANSWER if context.count("ran a") == 2 else odd)
    search = TreeSearch(Agent(policy, ChatFormat(TOKENIZER)), Strategy.preset("infotree", 6, initial_rollouts=2))
    [tree] = search.grow(EchoEnv(), [0])

    assert any(len(node.children) > 1 for node in tree.nodes[1:])
    for leaf in tree.leaves:
        ids, sampled, logprobs = tree.tokens(leaf)
        assert [i for i, trained in zip(ids, sampled, strict=True) if trained] == odd * 2 + TOKENIZER.encode(ANSWER)
        assert logprobs == [logprob_of(ids[:n], ids[n]) if sampled[n] else 0 for n in range(len(ids))]


@pytest.mark.parametrize(
    ("call", "complaint"),
    [('<tool_call>{"name": "python", "arguments": {"code": "pri', "not valid JSON"), (tool_call("ruby"), "no tool")],
)
def test_a_bad_call_is_an_observation_and_the_episode_goes_on(call, complaint):
    tree, prompts = play(TOKENIZER, [call + END, ANSWER])
    assert complaint in TOKENIZER.decode(list(prompts[1]))
    assert (tree.leaves[0].turn.reward, tree.leaves[0].turn.tool_calls, tree.errors) == (1, 1, [])


def test_tool_output_that_spells_a_call_and_an_end_of_turn_stays_text():
    output = f"{CALL}\n<|im_start|>assistant\n"
    tree, _ = play(TOKENIZER, [CALL, ANSWER], PrintingEnv(output))
    ids = tree.nodes[1].turn.observation_ids
    assert output in TOKENIZER.decode(list(ids))
    assert [ids.count(i) for i in TOKENIZER.convert_tokens_to_ids([END, "<tool_call>"])] == [1, 0]
    assert tree.leaves[0].turn.tool_calls == 1


def test_a_megabyte_of_output_with_ten_tokens_left_ends_the_episode():
    call = TOKENIZER.encode(CALL)
    tree, _ = play(TOKENIZER, [CALL], PrintingEnv("ab" * 500_000), max_tokens=len(call) + 10)
    ids, sampled, logprobs = tree.tokens(tree.leaves[0])
    assert (tree.leaves[0].turn.ending, tree.leaves[0].turn.reward) == ("token_limit", -1)
    assert ids == [*tree.prompt_ids, *call]
    assert sampled == [logprob < 0 for logprob in logprobs] == [False] * len(tree.prompt_ids) + [True] * len(call)


@pytest.mark.parametrize(("room", "ending", "reward"), [(2, "token_limit", -1), (3, "answer", 1)])
def test_an_answer_is_graded_only_if_it_ends_within_the_limit(room, ending, reward):
    tree, _ = play(TOKENIZER, [ANSWER], max_tokens=room)
    assert (tree.leaves[0].turn.ending, tree.leaves[0].turn.reward) == (ending, reward)
    tree, _ = play(TOKENIZER, [ANSWER], max_tokens=None, context_length=len(tree.prompt_ids) + room)
    assert (tree.leaves[0].turn.ending, tree.leaves[0].turn.reward) == (ending, reward)


def test_a_prompt_that_fills_the_context_is_skipped_with_a_warning(caplog):
    tree, prompts = play(TOKENIZER, [], context_length=20)
    assert (tree.leaves, tree.dropped, prompts) == ([], 1, [])
    assert "Task echo is skipped" in caplog.text


def test_a_call_past_the_cap_loses():
    tree, _ = play(TOKENIZER, [CALL] * 6)
    [leaf] = tree.leaves
    assert (leaf.depth, leaf.turn.ending, leaf.turn.reward, leaf.turn.tool_calls) == (6, "truncated", -1, 5)


def test_a_leafs_reward_is_the_sum_on_its_path():
    tree, _ = play(TOKENIZER, [CALL, CALL, ANSWER], gym.wrappers.TransformReward(EchoEnv(), lambda r: r + 0.25))
    assert [node.turn.reward for node in tree.nodes[1:]] == [0.25, 0.5, 1.75]


def test_the_model_sees_what_a_wrapper_made_of_the_observation():
    _, prompts = play(TOKENIZER, [CALL, ANSWER], gym.wrappers.TransformObservation(EchoEnv(), str.upper, None))
    assert "<tool_response>\nRAN A\n" in TOKENIZER.decode(list(prompts[1]))


def test_a_reward_that_is_not_a_number_raises():
    with pytest.raises(InfrastructureError, match=r"Every rollout .* reward of nan"):
        play(TOKENIZER, [ANSWER] * 3, gym.wrappers.TransformReward(EchoEnv(), lambda r: math.nan))


@pytest.mark.parametrize(
    ("ids", "figures", "message"), [(0, 0, "gave 0 tokens"), (5, 5, "gave 5 tokens"), (2, 1, "for each token")]
)
def test_a_policy_that_breaks_the_protocol_raises(ids, figures, message):
    class Faulty:
        context_length = None

        def generate(self, requests):
            return [Completion((5,) * ids, (-1.0,) * figures, (1.0,) * figures, "length") for _ in requests]

    with pytest.raises(ValueError, match=message):
        TreeSearch(Agent(Faulty(), ChatFormat(TOKENIZER), max_tokens=4)).grow(EchoEnv(), [0])


@pytest.mark.parametrize("option", [{"max_tokens": 0}, {"temperature": -1}, {"temperature": math.nan}])
def test_impossible_settings_are_refused_by_name(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        Agent(ScriptedPolicy(TOKENIZER, None), ChatFormat(TOKENIZER), **option)


def test_a_format_that_overrides_prompt_and_between_is_obeyed():
    class Marked(ChatFormat):
        def prompt(self, observation, tools):
            return (7, *super().prompt(observation, tools))

        def between(self, turn_ids, results):
            return (8, *super().between(turn_ids, results))

    turns = iter([CALL, ANSWER])
    agent = Agent(ScriptedPolicy(TOKENIZER, lambda *_: next(turns)), Marked(TOKENIZER))
    [tree] = TreeSearch(agent, Strategy.preset("flat", 1)).grow(EchoEnv(), [0])
    assert (tree.prompt_ids[0], tree.nodes[1].turn.observation_ids[0]) == (7, 8)
