"""Observations that are too long to read, with every kind of agent."""

import re

import pytest

from infotree import Task, ToolEnv, tool, tool_call
from infotree.agents import ServerAgent, observations
from infotree.agents.chat.encoding import Encoder
from infotree.agents.observations import MOST_CHARACTERS, UNREAD_CHARACTERS, shortened
from infotree.agents.programs.server_agent import ProgramServerAgent
from infotree.envs import optional
from infotree.envs.making import ready
from infotree.envs.programs.env import ProgramEnv
from infotree.errors import ForkError
from infotree.search import Strategy, TreeSearch, TreeSearchEnv
from tests.agents.programs.test_agent import END, QUESTION, QWEN, complete, grow
from tests.agents.scripted import play
from tests.evaluation.server import says, serving

HUGE = "start " + "word " * 1_000_000 + "end"
CUT = re.compile(r"start [word ]+\n\[\.\.\. [\d,]+ characters were cut \.\.\.\]\n[word ]+end")
CALL = tool_call("read") + END


class Reading(ToolEnv):
    def load_tasks(self):
        return [Task("0", "Read.")]

    @tool
    def read(self) -> str:
        """Read."""
        return self.data

    def grade(self, task, answer):
        return True


class Talking:
    def reset(self, seed=None, options=None):
        return "Talk.", {}

    def step(self, action):
        return HUGE, 0.25, False, False, {}


def reading_program(task, endpoint):
    reply = complete(endpoint, [QUESTION]).message.content
    complete(endpoint, [QUESTION, {"role": "assistant", "content": reply}, {"role": "user", "content": HUGE}])
    return True


@pytest.fixture
def encoded(monkeypatch):
    """The length of each text that is tokenised."""
    lengths, encode = [], Encoder.encode
    monkeypatch.setattr(
        Encoder, "encode", lambda self, text, *rest: lengths.append(len(text)) or encode(self, text, *rest)
    )
    return lengths


def test_texts_share_a_limit_and_a_note_says_what_is_missing():
    texts = [{"name": "read", "content": "a" * 5000}, ("b" * 400, "c" * 3000, 7)]
    assert shortened(texts, 8404) is texts
    first, (second, third, number) = shortened(texts, 2404)
    assert (first["name"], second, number) == ("read", "b" * 400, 7)
    assert first["content"] == "a" * 481 + "\n[... 4,038 characters were cut ...]\n" + "a" * 481
    assert len(third) == 999


@pytest.mark.parametrize(("env", "reward"), [(lambda: Reading(HUGE), -1), (lambda: ready(Talking), -0.75)])
def test_an_observation_without_room_ends_the_episode_and_is_never_tokenised_whole(env, reward, encoded):
    tree, _ = play(QWEN, [CALL], env())
    turn = tree.leaves[0].turn
    assert (turn.ending, turn.reward) == ("token_limit", reward)
    assert CUT.fullmatch(turn.observation)
    assert len(turn.observation) <= UNREAD_CHARACTERS < max(encoded) < UNREAD_CHARACTERS + 200


def test_a_programs_message_without_room_is_never_tokenised_whole(encoded):
    tree, _ = grow(reading_program, ["Show me." + END])
    turn = tree.leaves[0].turn
    assert (turn.ending, turn.reward) == ("token_limit", -1)
    assert len(turn.observation) <= UNREAD_CHARACTERS < max(encoded) < UNREAD_CHARACTERS + 200


@pytest.mark.parametrize("spare", [0, 1])
def test_a_long_observation_that_only_just_fits_is_read_whole(spare, monkeypatch):
    monkeypatch.setattr(observations, "UNREAD_CHARACTERS", 1000)
    text = "word " * 801
    tree, _ = play(QWEN, [CALL, END], Reading(text), max_tokens=None)
    first = tree.nodes[1].turn
    tree, prompts = play(QWEN, [CALL, END], Reading(text), len(first.ids + first.observation_ids) + spare)
    assert tree.leaves[0].turn.ending == ("answer" if spare else "token_limit")
    assert (text in QWEN.decode(list(prompts[-1]))) == bool(spare)


def test_a_model_with_room_sees_where_an_observation_was_cut(monkeypatch, caplog):
    optional.warn_once.cache_clear()
    monkeypatch.setattr(observations, "MOST_CHARACTERS", 1000)
    tree, prompts = play(QWEN, [CALL, CALL, END], Reading(HUGE))
    assert tree.leaves[0].turn.reward == 1
    assert len(CUT.findall(QWEN.decode(list(prompts[-1])))) == 2
    assert caplog.text.count("a note replaces its middle") == 1


@pytest.mark.parametrize("is_program", [False, True])
def test_a_server_gets_no_more_than_the_limit(is_program):
    replies = iter([says("Show me.", [] if is_program else [("read", "{}")]), says("Done.")])
    with serving(lambda request: next(replies)) as (url, requests):
        agent = (ProgramServerAgent if is_program else ServerAgent)("m", url)
        env = ready(ProgramEnv(reading_program, [{}])) if is_program else Reading(HUGE)
        [tree] = TreeSearch(agent, Strategy.preset("flat", 1)).grow(env, [0])
    sent = requests[-1]["messages"][-1]["content"]
    assert CUT.fullmatch(sent)
    assert max(len(sent), len(tree.nodes[1].turn.observation)) <= MOST_CHARACTERS


def test_a_replay_notices_a_change_in_the_middle_of_a_long_observation():
    class Changing(Reading):
        @tool
        def read(self) -> str:
            """Read."""
            return HUGE + str(self.data.pop()) + HUGE

    with TreeSearchEnv(Changing([2, 1, 1]), fork_by="replay") as env:
        env.reset()
        env.step(tool_call("read"))
        env.fork().close()
        with pytest.raises(ForkError, match="differs from its source at step 1"):
            env.fork()
