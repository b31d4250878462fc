"""Keeping a run apart from what an earlier one left in its folder. Nothing is deleted."""

import itertools
import logging
import re
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from transformers import TrainerCallback

from infotree.search.records import metrics_file
from infotree.search.records.tree_files import load_trees

logger = logging.getLogger(__name__)

# What `save_model`, `save_state` and `save_metrics` write.
_SAVED = (
    *("model.safetensors*", "model-*-of-*.safetensors", "pytorch_model*.bin*", "config.json", "generation_config.json"),
    *("adapter_config.json", "adapter_model.*", "chat_template.j*", "*processor_config.json"),
    *("tokenizer.json", "tokenizer.model", "tokenizer_config.json", "special_tokens_map.json"),
    *("training_args.bin", "trainer_state.json", "plan.json"),
    *("all_results.json", "eval_results.json", "train_results.json"),
)


class SetAside(TrainerCallback):
    """Moves what was written for steps that are about to be run again into a subfolder, so that runs never mix."""

    def __init__(self, env_names: Callable[[], Collection[str]]) -> None:
        self._env_names = env_names
        self._has_begun, self._own_evaluations = False, 0

    def note_evaluation(self) -> None:
        """Count an evaluation made before training begins, so that it is kept as part of this run."""
        self._own_evaluations += not self._has_begun

    def on_train_begin(self, args: Any, state: Any, control: Any, model: Any, **_: Any) -> None:
        run, step = Path(args.output_dir), state.global_step
        with args.main_process_first(local=False, desc="setting earlier trees aside"):
            if state.is_world_process_zero:
                if step:
                    _warn_of_other_envs(run / "trees", step, self._env_names())
                elif not self._has_begun:
                    _set_models_aside(run, getattr(model, "name_or_path", ""))
                _set_logs_aside(run, step, self._own_evaluations)
        self._has_begun, self._own_evaluations = True, 0


def _set_logs_aside(run: Path, step: int, own_evaluations: int) -> None:
    lines = list(metrics_file.read(run))
    if step:  # a step's evaluation comes before its checkpoint
        kept = [line for line in lines if line["step"] < step + metrics_file.is_evaluation(line)]
    else:
        kept = lines[len(lines) - own_evaluations :]
    evaluations = [run / "eval", *run.glob("eval/eval_*")]  # one for each named data set
    targets = [_set_trees_aside(folder, step + bool(step or own_evaluations)) for folder in evaluations]
    _set_trees_aside(run / "imitated", step)
    targets.append(_set_trees_aside(run / "trees", step))
    if kept != lines and (target := next(filter(None, reversed(targets)), None)):
        metrics_file.write(target / "figures", lines)  # in a subfolder, as the files in `target` are read as trees
    metrics_file.write(run, kept)


def _set_trees_aside(folder: Path, first_step: int) -> Path | None:
    steps = {path: re.fullmatch(r"step-(\d+)-\d+", path.stem) for path in folder.glob("*.jsonl")}
    if not (stale := [path for path, step in steps.items() if step and int(step[1]) >= first_step]):
        return None
    target = _move(stale, folder / "replaced")
    logger.warning("Moved the trees of an earlier run, from step %d on, to %s.", first_step, target)
    return target


def _set_models_aside(run: Path, source: str) -> None:
    """Move old models away. Otherwise an old adapter would load over new weights, or an old checkpoint be resumed.

    The folder that the model came from stays, since an adapter refers to it.
    """
    origin = Path(source).resolve() if source else None
    stale = {path for path in run.glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d+", path.name)}
    stale = {path for path in stale if not (origin and origin.is_relative_to(path.resolve()))}
    if (run / "training_args.bin").is_file() and origin != run.resolve():
        stale |= {path for pattern in _SAVED for path in run.glob(pattern) if path.is_file()}
    if stale:
        logger.warning(
            "Training starts from its first step, so an earlier run's model and checkpoints were moved to %s. To go on "
            "with that run instead, give one of its checkpoints as resume_from_checkpoint.",
            _move(stale, run / "_replaced"),  # `push_to_hub` skips a name that starts with an underscore
        )


def _move(paths: Iterable[Path], stem: Path) -> Path:
    target = next(path for n in itertools.count(1) if not (path := Path(f"{stem}-{n}")).exists())
    target.mkdir()
    for path in paths:
        path.rename(target / path.name)
    return target


def _warn_of_other_envs(trees: Path, step: int, names: Collection[str]) -> None:
    with suppress(OSError, ValueError):  # resuming does not need the trees
        latest = max(path for path in trees.glob("step-*-000.jsonl") if path.name < f"step-{step:06}")
        earlier = {tree.env for tree in load_trees(latest)}
        if names and (others := sorted(earlier - {"", *names})):
            logger.warning("This run trained on %s, but resumes on %s.", ", ".join(others), ", ".join(names))
