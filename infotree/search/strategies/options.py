"""The settings of the presets, under the names that they have as flags."""

import math
from dataclasses import Field, dataclass, field, fields
from typing import Any

from infotree.search.strategies.estimators import SCHEDULES
from infotree.search.strategies.ranges import check

# Every preset accepts these values, which are the defaults of those that use them, as programs may spell them out.
_USUAL = {"max_depth": 6, "nodes_per_round": 1, "graph_round": 3}
# The ranges are not in the fields' metadata, all of which the parser of flags hands to argparse.
_RANGES: dict[Field[Any], tuple[float | None, float]] = {}


def _option(default: Any, text: str, low: float | None = None, high: float = math.inf, **more: Any) -> Any:
    option = field(default=default, metadata={"help": text, **more})
    _RANGES[option] = low, high
    return option


@dataclass
class SearchOptions:
    """The options from which the presets are built."""

    initial_rollouts: int | None = _option(
        None,
        "The rollouts that start from the root before any node is expanded (M in the paper). The default depends on "
        "the strategy: for infotree and infotree-unbiased, it is three quarters of num_generations.",
        1,
    )
    nodes_per_round: int | None = _option(
        None,
        "The nodes to expand in each round (N in the paper). By default 1, and 3 for infotree-graph. That and "
        "infotree-unbiased take more if a tree would need over 32 rounds.",
        1,
    )
    rollouts_per_node: int = _option(2, "The rollouts to sample from each expanded node (K in the paper).", 1)
    max_depth: int | None = _option(
        None,
        "The depth of the deepest node that may be expanded (d_max in the paper). By default there is no limit for "
        "infotree-unbiased and infotree-graph, and it is 6 for the others.",
        1,
    )
    branch_tokens: int | None = _option(
        None, "Split long turns into nodes of about this many tokens, so that a tree can branch inside a turn.", 1
    )
    max_staleness: int = _option(
        0, "Start an expansion while up to this many earlier results are pending. The paper uses 2.", 0
    )
    max_rollbacks: int = _option(
        2,
        "The most speculative expansions (see max_staleness) that one tree may undo. infotree-unbiased undoes none, "
        "and runs at most this many at once.",
        0,
    )
    uucb_exploration: float = _option(1.0, "The weight of the bonus for nodes with few visits (c in the paper).", 0)
    uucb_entropy: float = _option(0.05, "The weight of the bonus for nodes where the policy's entropy is high.", 0)
    uucb_cost: float = _option(0.35, "The weight of the penalty for the tool calls on a node's path.", 0)
    uucb_depth: float = _option(0.05, "The weight of the penalty for a node's depth.", 0)
    hierarchical_weight: float = _option(
        0.5,
        "The weight of the forks in infotree-unbiased, or of the hierarchical advantage in infotree (lambda in the "
        "paper). The rest goes to the rollouts from the root, or to GRPO's advantage.",
        0,
        1,
    )
    hierarchical_decay: float = _option(
        0.7, "The factor by which a turn's weight falls with each level of depth (alpha in the paper).", 0, 1
    )
    hierarchical_schedule: str = _option(
        "exponential", "How a turn's weight in the hierarchical advantage falls with depth.", choices=list(SCHEDULES)
    )

    discount: float | None = _option(
        None,
        "The discount of the reward for each turn. By default 0.95 for gigpo and infotree-graph, and 1 for flat and "
        "infotree-unbiased.",
        0.01,
        1,
    )
    graph_round: int | None = _option(None, "An alias of nodes_per_round, which only infotree-graph reads.", 1)
    graph_prior: float = _option(
        0.1,
        "The weight of the advantage that a turn inherits from the previous turn, where each other turn from the "
        "same state has a weight of 1.",
        1e-6,
    )
    graph_max_depth: int | None = _option(None, "An alias of max_depth, which only infotree-graph reads.", 1)
    gigpo_weight: float = _option(1.0, "The weight of gigpo's per-turn advantage, beside the episode's.", 0)
    resample: int = _option(
        0,
        "Replace trees whose rewards are all equal with trees of new tasks, in up to this many rounds. This is DAPO's "
        "dynamic sampling.",
        0,
    )

    pool_rounds: int = _option(3, "The number of rounds in which the shared rollouts are given to the trees.", 1)
    pool_refinement: float = _option(
        0.25,
        "The worth of another rollout for a tree whose rewards already differ. Raise it to give such trees more of "
        "the rollouts.",
        0,
    )
    pool_balance: float = _option(
        1.0, "1 gives each tree the same weight in the loss, and 0 gives each rollout the same weight.", 0, 1
    )

    rescue: str = _option(
        "none",
        "Which uniform trees get one more rollout at a higher temperature.",
        choices=["none", "all", "allocator"],
    )
    rescue_temperature: float = _option(1.2, "The sampling temperature of a rescue.", 0.01)
    rescue_share: float | None = _option(
        None,
        "The share of uniform trees to rescue, taking those that the allocator rates highest. By default, a tree is "
        "rescued if its predicted chance is above 0.5.",
        0,
        1,
    )
    rescue_at_random: float = _option(
        0.25, "The share of uniform trees to rescue at random. The allocator is trained on these.", 0, 1
    )

    ablation: str | None = _option(
        None, "The name of a replacement for UUCB or one of its terms: see docs/strategies.md."
    )
    turn_judge: str | None = _option(
        None, "The model at INFOTREE_JUDGE_BASE_URL that judges turns for cw-grpo. By default a fixed rule does."
    )
    xrpo_examples: int = _option(2, "The number of solved tasks that xrpo adds to the prompt of an unsolved one.", 0)


class UnusedOptionsError(ValueError):
    """A preset has no use for the options in `names`. It would work without them."""

    def __init__(self, message: str, *names: str) -> None:
        super().__init__(message)
        self.names = names


class OptionReader:
    """Checks options, and notes which ones a preset reads, so that any other can be refused."""

    def __init__(self, given: dict[str, Any]) -> None:
        self._options, self._read = SearchOptions(**given), set[str]()
        for option in fields(SearchOptions):
            if (value := getattr(self._options, option.name)) is None and option.default is None:
                continue
            low, high = _RANGES[option]
            if low is not None:
                check(option.name, value, low, high, whole=option.type in (int, int | None))
            elif value not in option.metadata.get("choices", [value]):
                raise ValueError(
                    f"{option.name} cannot be {value!r}. Choose from: {', '.join(option.metadata['choices'])}."
                )

    def __getattr__(self, name: str) -> Any:
        self._read.add(name)
        return getattr(self._options, name)

    def refuse_unread(self, preset: str) -> None:
        changed = (each.name for each in fields(SearchOptions) if getattr(self._options, each.name) != each.default)
        accepted = self._read | {name for name, value in _USUAL.items() if getattr(self._options, name) == value}
        if unread := [name for name in changed if name not in accepted]:
            message = f"{unread[0]} has no effect on the strategy {preset!r} as it is set. Leave it out."
            raise UnusedOptionsError(message, *unread)
