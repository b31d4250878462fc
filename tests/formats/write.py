"""Writes the files of a new format version: python -m tests.formats.write FOLDER. Never write an old one again."""

import shutil
import sys
from pathlib import Path

from infotree.cli import main
from infotree.search import save_trees
from tests.report.samples import full_tree
from tests.train import toys

TRAINING = {"num_generations": 4, "max_completion_length": 24, "save_strategy": "steps", "save_steps": 2}
TRAINING |= {"rescue": "allocator", "rescue_at_random": 1.0, "allocator_refit_steps": 1, "prompts_per_step": 4}
TRAINING |= {"full_determinism": True, "rifb_steps": 2}
EVALUATION = ["eval", "--env", "Toy/Counter-v0", "--model", "run/checkpoint-2", "--max-tokens", "24"]
EVALUATION += ["--output-dir", "evaluation"]

if __name__ == "__main__":
    (folder := Path(sys.argv[1]).absolute()).mkdir()
    toys.make_trainer("run", max_steps=2, **TRAINING).train()
    main(EVALUATION)
    for name in ("run", "evaluation"):
        shutil.move(name, folder)
    save_trees([full_tree()], folder / "tree.jsonl")
