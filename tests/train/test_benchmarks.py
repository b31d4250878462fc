"""A training step on each kind of benchmark, by a tiny model whose words are whole calls and answers."""

import json

import gymnasium as gym
import pytest

from infotree import tool_call
from infotree.search import load_trees
from infotree.train import InfoTreeTrainer
from tests.train import toys


def step_on(env, words, output_dir):
    """Takes one step, checks that it forked mid-episode and learned something, and returns the tree."""
    tokenizer = toys.make_tokenizer(["?", *words])
    args = toys.make_config(output_dir, prompts_per_step=1, num_generations=12, max_completion_length=400)
    trainer = InfoTreeTrainer(toys.make_model(tokenizer), env, args, processing_class=tokenizer)
    (gradient,) = toys.train_for_gradients(trainer)
    (tree,) = load_trees(output_dir / "trees")
    assert (len(tree.leaves), tree.errors, tree.is_mixed) == (12, [], True)
    assert any(len(node.children) > 1 for node in tree.nodes[1:])
    assert gradient.norm() > 0
    return tree


def apps(**options):
    problem = {"question": "Echo.", "input_output": json.dumps({"inputs": ["5"], "outputs": ["5"]})}
    return gym.make("InfoTree/APPS-v0", data=[problem], **options)


@pytest.mark.docker
def test_apps_in_docker(tmp_path):
    count = tool_call("python", code="n = globals().get('n', 0) + 1; n")
    tree = step_on(apps(executor="docker"), [count, "\n```python\nprint(input())\n```\n"], tmp_path)
    for node in tree.nodes[1:]:
        if not node.is_leaf:  # each branch counts the calls on its own path
            assert node.turn.observation.split()[-1] == str(node.turn.tool_calls)


def test_fenced_calls_are_refused_where_answers_are_fenced(tmp_path):
    with pytest.raises(ValueError, match="fenced_python"):
        InfoTreeTrainer("absent", apps(), toys.make_config(tmp_path, fenced_python=True))
