"""Keeps the module paths of earlier releases working. An old path gives the very module that took its place."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# Old path to new, below `infotree`. A folder's entry covers its modules. A module may have become a folder.
MOVED = {
    "agents.attention_lines": "agents.policies.transformers.attention_lines",
    "agents.cached_attention": "agents.policies.transformers.cached_attention",
    "agents.cached_stream": "agents.policies.transformers.cached_stream",
    "agents.call_formats": "agents.chat.call_formats",
    "agents.chat": "agents.chat.chat_format",
    "agents.drafts": "agents.policies.transformers.drafts",
    "agents.encoding": "agents.chat.encoding",
    "agents.path_attention": "agents.policies.transformers.path_attention",
    "agents.prefix_index": "agents.policies.transformers.prefix_index",
    "agents.server_agent": "agents.policies.openai_compatible",
    "agents.shown": "agents.image_spans",
    "agents.template": "agents.chat.template",
    "agents.transformers_policy": "agents.policies.transformers.policy",
    "agents.vllm_policy": "agents.policies.vllm.engine",
    "agents.vllm_requests": "agents.policies.vllm.requests",
    "agents.vllm_server": "agents.policies.vllm.server",
    "envs.agentbench": "envs.benchmarks.agentbench",
    "envs.aime": "envs.benchmarks.aime",
    "envs.apps": "envs.benchmarks.apps.env",
    "envs.apps_data": "envs.benchmarks.apps.tasks",
    "envs.browsecomp": "envs.benchmarks.browsecomp",
    "envs.cache": "envs.host.cache",
    "envs.columns": "envs.tasks.columns",
    "envs.data": "envs.tasks.tables",
    "envs.files": "envs.tasks.files",
    "envs.gaia": "envs.benchmarks.gaia.env",
    "envs.gaia_data": "envs.benchmarks.gaia.files",
    "envs.graders.workers": "envs.graders.math_processes",
    "envs.hle": "envs.benchmarks.hle",
    "envs.math": "envs.benchmarks.math",
    "envs.math500": "envs.benchmarks.math500",
    "envs.olympiadbench": "envs.benchmarks.olympiadbench",
    "envs.practice": "envs.benchmarks.practice",
    "envs.questions": "envs.benchmarks.questions",
    "envs.searchqa": "envs.benchmarks.searchqa",
    "envs.shaping": "envs.graders.shaping",
    "envs.sharing": "envs.tasks.sharing",
    "envs.state": "envs.copying.state",
    "envs.usamo": "envs.benchmarks.usamo",
    "envs.web.workers": "envs.web.converters",
    "envs.workers": "envs.host.helper_processes",
    "search.ablations": "search.strategies.ablations",
    "search.advantages": "search.strategies.estimators",
    "search.baselines": "search.strategies.baselines",
    "search.budgets": "search.strategies.budgets",
    "search.figures": "search.records.metrics_file",
    "search.flow": "search.sharing",
    "search.growth": "search.builder",
    "search.measures": "search.records.informativeness",
    "search.metrics": "search.records.tallies",
    "search.mixture": "search.starts",
    "search.options": "search.strategies.options",
    "search.pooling": "search.strategies.pooling",
    "search.presets": "search.strategies.presets",
    "search.records": "search.records.tree_files",
    "search.rescue": "search.strategies.rescue",
    "search.selectors": "search.strategies.selectors",
    "search.sources": "search.snapshots",
    "search.statistics": "search.spread",
    "search.strategy": "search.strategies.strategy",
    "train.allocator": "train.learners.allocator",
    "train.batches": "train.packing.rows",
    "train.checkpoints": "train.outputs.checkpoints",
    "train.checks": "train.config.plan",
    "train.config": "train.config.options",
    "train.drop_in.advantages": "train.rollouts.batch_advantages",
    "train.drop_in.figures": "train.drop_in.metrics",
    "train.drop_in.script": "train.drop_in.source",
    "train.earlier_runs": "train.outputs.earlier_runs",
    "train.environments": "train.sources.environments",
    "train.fit_allocator": "train.learners.fit_allocator",
    "train.flags": "train.config.flags",
    "train.generation": "train.rollouts.batch",
    "train.grpo_seams": "train.trl_seams.row_trainer",
    "train.importance": "train.update.importance",
    "train.learning": "train.learners.state",
    "train.packing": "train.packing.layout",
    "train.resampling": "train.rollouts.batch",
    "train.rifb": "train.update.rifb",
    "train.run_log": "train.trainer",
    "train.sampling": "train.rollouts.samplers",
    "train.server": "train.rollouts.weight_server",
    "train.server_sampling": "train.rollouts.samplers",
    "train.summary": "train.rollouts.batch",
    "train.tasks": "train.sources.order",
    "train.team": "train.rollouts.process_group",
    "train.tree_attention": "train.packing.attention",
    "train.trl_seams.logs": "train.trl_seams.row_trainer",
    "train.trl_seams.micro_batches": "train.update.micro_batches",
    "train.vllm_seams": "train.trl_seams.vllm",
}


def new_path(name: str) -> str | None:
    """Return the new path of a module, if its old one is gone."""
    package, _, path = name.partition(".")
    for old, new in MOVED.items() if package == "infotree" else ():
        if f"{path}.".startswith(f"{old}.") and not new.startswith(f"{old}."):
            return f"infotree.{new}{path.removeprefix(old)}"
    return None


def keep_old_names(package: str) -> None:
    """Let a package give its old modules as attributes and, if it was one module, that module's names."""
    names = vars(sys.modules[package])
    own, was = names.get("__getattr__"), MOVED.get(package.removeprefix("infotree."))

    def attribute(name: str) -> Any:
        if path := new_path(f"{package}.{name}"):
            return import_module(path)
        if was and not name.startswith("_") and not find_spec(f"{package}.{name}"):  # `from . import x` asks here first
            return getattr(import_module(f"infotree.{was}"), name)
        if own:
            return own(name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    names["__getattr__"] = attribute


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if new_path(name) else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(str(new_path(module.__name__)))  # `import` returns what is there


# First, or the modules of a moved folder would be found there and run a second time.
sys.meta_path.insert(0, _OldPaths())
