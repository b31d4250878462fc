"""`train.py` and `infotree train`: flags and YAML to a finished run."""

import json
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import gymnasium
from trl import ModelConfig, get_peft_config, get_quantization_config

from infotree import signals
from infotree.agents.policies.loading import naming_missing_folder
from infotree.envs.making import env_factory, find_program
from infotree.errors import DivergedError, InfrastructureError, as_message
from infotree.search.records import metrics_file
from infotree.storage import DiskFullError, writing
from infotree.train.config import InfoTreeConfig
from infotree.train.config.flags import parse_flags
from infotree.train.outputs.checkpoints import CheckpointError, to_resume
from infotree.train.outputs.resume_command import saying_how_to_resume
from infotree.train.rollouts.process_group import OtherProcessError
from infotree.train.trainer import InfoTreeTrainer
from infotree.train.trl_seams.divergence import BadUpdateError

Factory = Callable[[], Any]


def _flag(text: str) -> Any:
    return field(default=None, metadata={"help": text})


@dataclass
class EnvOptions:
    env: str | None = _flag(
        "The environment to train on: an id such as InfoTree/Math-v0, or MODULE:NAME or FILE.py:NAME for your own."
    )
    agent: str | None = _flag("An agent program to train in place of an environment, as FILE.py:NAME or MODULE:NAME.")
    data: str | None = _flag("The training tasks: a Hugging Face data set's id, a file or a folder.")
    env_kwargs: dict | str | None = _flag("More arguments of the training environment, as a JSON object.")
    mix: list | str | None = _flag(
        'More environments to train on, as JSON: [{"env": ID, "data": FILE, "repeat": 2}, ...].'
    )
    eval_env: str | None = _flag(
        "The environment to evaluate on. If only eval_data is set, it is the training environment."
    )
    eval_data: str | None = _flag("The evaluation tasks: a Hugging Face data set's id, a file or a folder.")
    eval_env_kwargs: dict | str | None = _flag(
        "More arguments of the evaluation environment, as a JSON object. It does not inherit env_kwargs."
    )
    executor: str | None = _flag(
        "Where the model's code runs, in every environment: auto, local, docker, landlock, e2b, ray or unsafe."
    )
    max_tool_calls: int | None = _flag("The tool calls allowed in an episode, in every environment.")
    tool_timeout: float | None = _flag("The seconds allowed for one tool call, or one step of a text environment.")

    def trainer_arguments(self) -> dict[str, Any]:
        """Return the trainer's arguments that say what it trains and is evaluated on."""
        if self.agent is None:
            return dict(zip(("env", "eval_env"), self.factories(), strict=True))
        for name, value in vars(self).items():
            if value is not None and name not in ("agent", "data", "eval_data"):
                raise ValueError(f"--{name} has no effect with --agent, as the program has its own tools.")
        if self.data is None:
            raise ValueError("--agent needs --data, whose rows are the program's tasks.")
        return {"agent": find_program(self.agent), "train_dataset": self.data, "eval_dataset": self.eval_data}

    def factories(self) -> tuple[list[Factory], Factory | None]:
        """Return the functions that make the environments for training, and the one for evaluation."""
        if self.env is None:
            raise ValueError("Name an environment with --env, such as InfoTree/Math-v0, or a program with --agent.")
        kwargs = self._json("env_kwargs")
        env = [self._make(self.env, self.data, kwargs), *self._mixed_in()]
        if not (self.eval_env or self.eval_data or self.eval_env_kwargs):
            return env, None
        if self.eval_env is None and self.eval_env_kwargs is None and kwargs:
            raise ValueError("Evaluation does not get env_kwargs. Say which it needs in eval_env_kwargs, or give {}.")
        return env, self._make(self.eval_env or self.env, self.eval_data, self._json("eval_env_kwargs"))

    def _mixed_in(self) -> list[Factory]:
        envs = []
        for entry in self._json("mix", list):
            if not (isinstance(entry, dict) and "env" in entry):
                raise ValueError('Each entry of mix is an object with "env", and any arguments of that environment.')
            kwargs = dict(entry)
            env_id, repeat = kwargs.pop("env"), kwargs.pop("repeat", 1)
            if type(repeat) is not int or repeat < 1:
                raise ValueError(f"The repeat of {env_id} in mix must be a whole number of 1 or more, not {repeat!r}.")
            envs += [self._make(env_id, None, kwargs)] * repeat
        return envs

    def _json(self, flag: str, kind: type = dict) -> Any:
        value = getattr(self, flag) or kind()
        with suppress(ValueError):
            if isinstance(value := json.loads(value) if isinstance(value, str) else value, kind):
                return value
        raise ValueError(f"{flag} must be a JSON {'object' if kind is dict else 'list'}, not {value!r}.")

    def _make(self, env_id: str, data: str | None, kwargs: dict[str, Any]) -> Factory:
        flags = {name: getattr(self, name) for name in ("executor", "max_tool_calls", "tool_timeout")}
        return env_factory(env_id, flags | {"data": data}, kwargs)


@dataclass
class ModelOptions(ModelConfig):
    dtype: str | None = field(
        default=None,
        metadata={
            "help": "The weights' type. By default float32, or bfloat16 for those that LoRA freezes if bf16 is on.",
            "choices": ["auto", "bfloat16", "float16", "float32"],
        },
    )
    lora_dropout: float = field(
        default=0.0, metadata={"help": "LoRA's dropout. To use it, set disable_dropout to false."}
    )

    def __post_init__(self) -> None:
        for option in fields(self):
            switch = "load_in_4bit" if "bnb" in option.name else "use_peft" if "ora" in option.name else None
            if switch and not getattr(self, switch) and getattr(self, option.name) != option.default:
                raise ValueError(f"{option.name} has no effect without {switch}.")
        if self.load_in_4bit and self.load_in_8bit:
            raise ValueError("Set load_in_4bit or load_in_8bit, not both.")
        super().__post_init__()

    def weights_dtype(self, bf16: bool) -> str:
        """Return the type to load weights in. Trained ones need float32, as bfloat16 would round small updates away."""
        return self.dtype or ("bfloat16" if self.use_peft and bf16 else "float32")


_USER_ERRORS = (ValueError, TypeError, OSError, ImportError, InfrastructureError, gymnasium.error.Error)
_RUN_ERRORS = (DiskFullError, InfrastructureError, BadUpdateError, DivergedError, OtherProcessError, CheckpointError)


def main(argv: Sequence[str] | None = None) -> None:
    """Train and save a model, given the flags of `train.py`. By default they are read from the command line."""
    flags = list(sys.argv[1:] if argv is None else argv)
    with as_message(*_USER_ERRORS):
        trainer = build_trainer(flags)
    args = trainer.args
    say = trainer.accelerator.print
    if args.resume_from_checkpoint:
        say(f"Resuming from {args.resume_from_checkpoint}.")
    with (
        as_message(*_RUN_ERRORS),
        saying_how_to_resume(flags, trainer.is_world_process_zero()),
        signals.deferred(),
        writing(Path(args.output_dir)),
    ):
        trainer.train(resume_from_checkpoint=args.resume_from_checkpoint)
        trainer.save_model(args.output_dir)
        trainer.save_state()
        if trainer.eval_env is not None and args.eval_strategy == "no":
            trainer.save_metrics("eval", trainer.evaluate())
    if scores := [line for line in metrics_file.read(Path(args.output_dir)) if "eval_success_rate" in line]:
        rates = (f"{line['eval_success_rate']:.1%} at step {line['step']}" for line in scores)
        say(f"Success in evaluation: {', '.join(rates)}.")
    say(f"The model and its trees are in {args.output_dir}. `infotree view` shows that folder.")
    trainer.end()


def build_trainer(argv: list[str]) -> InfoTreeTrainer:
    """Check everything that can be checked, and only then load the model."""
    env_options, args, model = parse(argv)
    if model.model_name_or_path is None:
        raise ValueError("Name a model with --model_name_or_path.")
    args.resume_from_checkpoint = to_resume(Path(args.output_dir), args.resume_from_checkpoint)
    Path(args.output_dir).mkdir(parents=True, exist_ok=True)
    tasks = env_options.trainer_arguments()
    if args.do_eval and not (tasks.get("eval_env") or tasks.get("eval_dataset")):
        raise ValueError("Evaluation needs --eval_env or --eval_data.")
    model.dtype = model.weights_dtype(args.bf16)
    loading = {"revision": model.model_revision, "attn_implementation": model.attn_implementation, "dtype": model.dtype}
    args.model_init_kwargs = loading | (args.model_init_kwargs or {})
    with naming_missing_folder(model.model_name_or_path):
        return InfoTreeTrainer(
            model.model_name_or_path,
            args=args,
            quantization_config=get_quantization_config(model),
            peft_config=get_peft_config(model),
            **tasks,
        )


def parse(argv: list[str]) -> tuple[EnvOptions, InfoTreeConfig, ModelOptions]:
    return parse_flags((EnvOptions, InfoTreeConfig, ModelOptions), argv)
