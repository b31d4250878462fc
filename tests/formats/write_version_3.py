"""Writes the fixtures of version 3 into the folder that is its argument. Those in `version-3` never change."""

import sys
from dataclasses import replace
from pathlib import Path

from infotree import cli, tool_call
from infotree.agents import Turn
from infotree.agents.image_spans import Rewrite
from infotree.agents.transcripts import Call, Prompt, Result, Said
from infotree.search import Tree, save_trees
from infotree.search.nodes import FirstTurn

TOOLS = ({"type": "function", "function": {"name": "add", "parameters": {"type": "object"}}},)


def _turn(text, observation="", **fields):
    return Turn(text, (1, 2), (-0.5, -0.25), (0.5, 0.25), observation, **fields)


def tree():
    """A restarted tree of a program, in which every field that came with version 3 is set."""
    messages = ({"role": "system", "content": "Be brief."}, {"role": "user", "content": "Count."})
    made = Tree("task", "Count.", (7, 8), env="counter", seed=5, restart_turns=1, task_index=3, reset_seed=11)
    kept = _turn(tool_call("add", n=1), "1", results=(Result("add", "1"),))
    made.messages, made.tools = messages, TOOLS
    made.first_turns = [FirstTurn(replace(kept, logprobs=(), entropies=()), luck=13)]
    calls = Call("add", '{"n": 1}'), Call("add", '{"n": "x"}')
    results = Result("add", "2"), Result("add", "Error: no number", failed=True)
    native = _turn("add 1; add x", "2\n\nError: no number", said=Said("", "Twice.", calls), results=results)
    asked = Prompt(({"role": "user", "content": "Sum up."},))
    last = _turn("2", reward=1.0, ending="answer", request=asked, rewrite=Rewrite(0, 4, (9,)), artifact="+2\n")
    first, _ = made.add_rollout(made.root, [replace(native, served_tokens=9), last])
    [lost] = made.add_rollout(first, [_turn("3", reward=-1.0, ending="answer", request=asked)])
    first.luck, lost.luck = 17, 19
    return made


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    save_trees([tree()], folder / "tree.jsonl")
    for kind in ("sft", "dpo"):
        cli.main(["export", str(folder / "tree.jsonl"), "--format", kind, "--output", str(folder / f"{kind}.jsonl")])
