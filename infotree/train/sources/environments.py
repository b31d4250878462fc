"""The task source for a trainer that is given an `env`."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from datasets import Dataset
from trl import GRPOTrainer

from infotree.agents.chat.chat_format import ChatFormat
from infotree.agents.loop import Agent
from infotree.agents.policy import Policy
from infotree.envs.adapters.text import TextEnv
from infotree.envs.base import ToolEnv
from infotree.envs.copying.state import layers_of
from infotree.envs.graders.shaping import ShapedReward
from infotree.envs.making import EpisodeOptions, ready
from infotree.evaluation.recipes import Recipe
from infotree.search.starts import Envs, named
from infotree.search.tree import Tree
from infotree.train.config.options import InfoTreeConfig
from infotree.train.config.plan import SourceRules
from infotree.train.sources.base import BatchReport, TaskSource, count_tasks
from infotree.train.trl_seams.row_trainer import LoggedEpisode

_REFUSED = {
    "the environment gives the one reward": "reward_weights multi_objective_aggregation",
    "the environment's max_tool_calls is the cap": "max_tool_calling_iterations",
    "tasks come from the environment, and not through a data loader": (
        "dataloader_ remove_unused_columns per_device_eval_batch_size"
    ),
}


class EnvSource(TaskSource):
    """Takes tasks and rewards from environments: one, a list or a dict, each as an id, an instance or a factory."""

    rules = SourceRules("env", _REFUSED)

    def __init__(self, env: Any, eval_env: Any, args: InfoTreeConfig) -> None:
        self._args, self.env = args, ready_for_run(env, args, "train")
        self.eval_env = None if eval_env is None else ready_for_run(eval_env, args, "eval")
        self.recipes = {
            "training": _recipes(env, self.env, args),
            "evaluation": {} if self.eval_env is None else _recipes(eval_env, self.eval_env, args),
        }
        seeds = {"train_seeds": _seeds(self.env), "eval_seeds": _seeds(self.eval_env or [])}
        for name, used in seeds.items():
            if getattr(args, name) is not None and not used:
                raise ValueError(f"{name} has no effect, as no environment there has seeds for tasks. Leave it out.")
        if shared := seeds["train_seeds"] & seeds["eval_seeds"]:
            name, task = min(shared)
            raise ValueError(
                f'{name} has {task} in training and in evaluation. Give the TextEnv of eval_env split="eval".'
            )
        self.task_count = tasks = count_tasks(self.env)
        self.batches_per_epoch = -(-tasks // args._prompts_per_batch)
        self.trl_arguments = {  # placeholders, as TRL insists on them
            "reward_funcs": environment,
            "train_dataset": Dataset.from_dict({"prompt": [""] * tasks}),
            "eval_dataset": None if eval_env is None else Dataset.from_dict({"prompt": [""]}),
        }

    def attach(self, trainer: GRPOTrainer) -> None:
        args = self._args
        self.chat = ChatFormat(
            # A call with padding or truncation, as by a callback, changes a tokenizer for every thread.
            copy.deepcopy(trainer.processing_class) if args.async_steps else trainer.processing_class,
            trainer.eos_token_ids,
            system_prompt=args.system_prompt,
            fenced_python=args.fenced_python,
            template_kwargs=args.chat_template_kwargs,
        )

    def agent(self, policy: Policy, chat: Any) -> Agent:
        args = self._args
        return Agent(policy, chat, args.max_completion_length, args.temperature, args.history_turns)

    def evaluation_env(self, eval_env: Envs | None, eval_dataset: Any, asked: Any) -> Envs:
        if eval_env is None:
            raise ValueError("There is nothing to evaluate on: give the trainer an eval_env.")
        if asked is not None and asked is not eval_dataset:
            raise ValueError("With an env, InfoTreeTrainer evaluates on its eval_env, and takes no data set.")
        return eval_env

    def report(self, agent: Agent, trees: Sequence[Tree], metrics: dict[str, float], is_training: bool) -> BatchReport:
        if metrics.get("truncated/paid_best") and is_training:
            self._args._warn_once(
                "In some trees, running out of tokens, calls or turns paid more than any finished episode, which can "
                "teach the model to stall. For tokens and calls, set cutoff_reward below the rewards of your "
                "environment. It does not apply to max_turns: for that, give a turn that does nothing a negative "
                "reward, as DiscreteText's no_move_reward does."
            )
        if not (self._args.log_completions and is_training):
            return BatchReport(metrics, None)
        episodes = [
            LoggedEpisode(tree.prompt, tree.transcript(leaf), leaf.advantage, {"environment": leaf.turn.reward}, {})
            for tree in trees
            for leaf in tree.leaves
        ]
        return BatchReport(metrics, episodes)

    def describe(self) -> dict[str, Any]:
        return {
            name: {
                "id": env.unwrapped.spec and env.unwrapped.spec.id,
                "classes": [type(layer).__name__ for layer in layers_of(env)],
                "tasks": len(env.unwrapped.tasks),
            }
            for name, env in named(self.env)
        }


def environment(**_: Any) -> None:
    """Serve as the reward function that `GRPOTrainer` requires. It is never called."""
    raise AssertionError("Rewards come from the environment, so TRL must never ask for one.")


def ready_for_run(envs: Any, args: InfoTreeConfig, split: str) -> Any:
    """Make and check the environments, with the run's settings. A list or dict keeps its shape."""
    options = EpisodeOptions(**_episode_options(args))

    def one(env: Any) -> Any:
        made = ready(env, args.fenced_python, options, split)
        if not (args.shaped_rewards and split == "train"):
            return made
        if not isinstance(made.unwrapped, ToolEnv):
            raise ValueError("shaped_rewards pays for tool calls and near misses, so it needs a ToolEnv.")
        return ShapedReward(made)

    if isinstance(envs, Mapping):
        made: Any = {name: one(env) for name, env in envs.items()}
    elif isinstance(envs, list | tuple):
        keys = [env if isinstance(env, str) else id(env) for env in envs]
        distinct = {key: one(env) for key, env in dict(zip(keys, envs, strict=True)).items()}
        made = [distinct[key] for key in keys]
    else:
        made = one(envs)
    for name, env in named(made):
        if not env.unwrapped.has_rewards:
            raise ValueError(f"{name} has hidden answers, and so no rewards. It serves only `infotree eval`.")
    if not count_tasks(made):
        raise ValueError("The list of environments is empty.")
    return made


def _episode_options(args: InfoTreeConfig) -> dict[str, Any]:
    return {field.name: getattr(args, field.name) for field in fields(EpisodeOptions)}


def _recipes(given: Any, made: Envs, args: InfoTreeConfig) -> dict[str, Any]:
    """Return how to make each environment again, by its name, wherever JSON can say that."""
    listed = given.values() if isinstance(given, Mapping) else given if isinstance(given, list | tuple) else [given]
    # A state_key changes no episode, and may be a function.
    own = {name: value for name, value in _episode_options(args).items() if value is not None and name != "state_key"}
    return {
        name: replace(recipe, options={**recipe.options, **own}, fenced_python=args.fenced_python).as_json()
        for (name, _), recipe in zip(named(made), map(Recipe.of, listed), strict=True)
        if recipe
    }


def _seeds(envs: Envs) -> set[tuple[str, str]]:
    games = [env.unwrapped for _, env in named(envs) if isinstance(env.unwrapped, TextEnv)]
    return {(game.env_name, task.id) for game in games for task in game.tasks}
