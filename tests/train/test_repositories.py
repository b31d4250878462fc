"""Training on long episodes in a repository, from the command line."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from transformers import AutoModelForCausalLM

from infotree.search import load_trees
from tests.envs.benchmarks.repo import images, projects
from tests.train import toys

WORDS = ["?", projects.FIX, *(projects.bash(f"echo {n} >> notes; wc -l < notes") for n in range(40))]


def save_model(folder):
    """Each turn is one word, drawn about evenly, so an episode has dozens of calls before its empty answer."""
    tokenizer = toys.make_tokenizer(WORDS)
    model = toys.make_model(tokenizer, "llama")
    embeddings, head = model.get_input_embeddings().weight.data, model.get_output_embeddings().weight.data
    embeddings[1:-1, 0] = embeddings[[0, -1], 1] = 50
    head[:, :2], head[-1, 0] = 0, 3
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("executor", ["local", pytest.param("docker", marks=pytest.mark.docker)])
def test_a_step_trains_on_long_episodes_with_deep_forks(tmp_path, request, executor):
    row = projects.make_row(tmp_path / "project")
    if executor == "docker":
        row |= {"repo": "a/b", "image": images.build(tmp_path / "context", tmp_path / "project")}
        request.addfinalizer(lambda: images.remove(row["image"]))
    (tmp_path / "tasks.jsonl").write_text(json.dumps(row))
    flags = f"""-m accelerate.commands.launch --num_processes 1 --num_machines 1 --mixed_precision no
        --dynamo_backend no train.py --env InfoTree/Repo-v0 --data {tmp_path}/tasks.jsonl --executor {executor}
        --model_name_or_path {save_model(tmp_path / "model")} --output_dir {tmp_path}/run --use_cpu
        --max_steps 1 --prompts_per_step 1 --num_generations 8 --initial_rollouts 3 --rollouts_per_node 1
        --uucb_cost 0 --max_completion_length 900 --learning_rate 1e-2 --logging_steps 1 --repeatable_trees"""
    ended = subprocess.run([sys.executable, *flags.split()], cwd=Path(__file__).parents[2], capture_output=True)
    assert ended.returncode == 0, ended.stderr.decode()[-4000:]
    [tree] = load_trees(tmp_path / "run" / "trees")
    assert (len(tree.leaves), tree.errors, tree.is_mixed) == (8, [], True)
    assert max(leaf.depth for leaf in tree.leaves) >= 30
    assert max(node.depth for node in tree.nodes if len(node.children) > 1) > 20
    for leaf in tree.leaves:  # each branch has the files of its own path, and is graded on them
        turns = [node.turn for node in tree.path(leaf)]
        counts = [int(n) for turn in turns for n in turn.observation.split("\n\n") if n.isdigit()]
        assert counts == list(range(1, len(counts) + 1))
        is_fixed = any("Edited" in turn.observation for turn in turns)
        assert leaf.turn.reward == (1 if is_fixed and leaf.turn.ending == "answer" else -1)
    before, after = (toys.weights(AutoModelForCausalLM.from_pretrained(tmp_path / name)) for name in ("model", "run"))
    assert not before.equal(after)
