"""A policy that writes what a test tells it to, and an environment that needs no sandbox."""

import random

from infotree import Task, ToolEnv, tool
from infotree.agents import Agent, ChatFormat, Completion
from infotree.search import Strategy, TreeSearch


def logprob_of(context, token):
    """Depends on the whole context, so a token that is scored in another one gets another value."""
    return -1 - hash((*context, token)) % 1000 / 1000


class ScriptedPolicy:
    """`write(context, rng)` gives the next text or ids. They are cut at a stop or at the limit, as a model's are."""

    def __init__(self, tokenizer, write, context_length=None):
        self.tokenizer, self.write, self.context_length = tokenizer, write, context_length
        self.batches = []

    def generate(self, requests):
        self.batches.append(list(requests))
        return [self._complete(request) for request in requests]

    def _complete(self, request):
        rng = random.Random(request.seed)
        written = self.write(self.tokenizer.decode(list(request.prompt_ids)), rng)
        ids, finish = [], None
        for token in self.tokenizer.encode(written, add_special_tokens=False) if isinstance(written, str) else written:
            ids.append(token)
            if token in request.stop_ids:
                finish = "stop_id"
            elif any(stop in self.tokenizer.decode(ids) for stop in request.stop_strings):
                finish = "stop_string"
            elif len(ids) == request.max_tokens:
                finish = "length"
            if finish:
                logprobs = [logprob_of((*request.prompt_ids, *ids[:i]), token) for i, token in enumerate(ids)]
                return Completion(ids, logprobs, [rng.random()] * len(ids), finish)
        raise AssertionError(f"Nothing stops the turn {written!r}")


class EchoEnv(ToolEnv):
    """The answer is 42. The tool gives its code back."""

    def load_tasks(self):
        return [Task(id="echo", prompt=self.data or "What is 6 * 7?")]

    @tool
    def python(self, code: str) -> str:
        """Run code.

        Args:
            code: The code.
        """
        return f"ran {code}"

    def grade(self, task, answer):
        return answer.strip() == "42"


def play(tokenizer, turns, env=None, max_tokens=4096, context_length=None, **chat_options):
    """The tree of one episode in which the policy writes these turns, and the prompts that the policy was given."""
    script = iter(turns)
    policy = ScriptedPolicy(tokenizer, lambda context, rng: next(script), context_length)
    agent = Agent(policy, ChatFormat(tokenizer, **chat_options), max_tokens)
    [tree] = TreeSearch(agent, Strategy.preset("flat", 1)).grow(env or EchoEnv(), [0])
    return tree, [request.prompt_ids for batch in policy.batches for request in batch]
