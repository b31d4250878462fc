"""RC-GRPO (Zhong et al. 2026): a tag in the prompt asks for a good or a bad episode, so that groups are mixed."""

import random
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from infotree.agents.chat.chat_format import ChatFormat
from infotree.agents.chat.template import Tools
from infotree.search.nodes import Node, Origin
from infotree.search.strategies.budgets import Budget, Order
from infotree.search.tree import Tree

HIGH, LOW = "Reward: high", "Reward: low"


@dataclass(frozen=True)
class Tagged(Budget):
    high: float = 0.5  # the probability of the HIGH tag

    def orders(self, tree: Tree, spent: int, candidates: Sequence[Node], rng: random.Random) -> list[Order]:
        tags = [HIGH if rng.random() < self.high else LOW for _ in range(self.leaves - spent)]
        return [Order(origin=Origin(hint=tag)) for tag in tags]

    def independent(self, samples: int) -> Budget:
        return Tagged(samples, samples, high=1.0)


def tagged_examples(trees: Iterable[Tree], chat: ChatFormat, tools: Tools) -> list[dict[str, Any]]:
    """Return the fine-tuning data for RC-GRPO's first stage: `input_ids` and `labels` for each episode.

    Each prompt ends in a tag that says whether the episode's reward was high or low.
    """
    examples = []
    for tree in trees:
        if tree.all_pictures:
            raise ValueError(f"Task {tree.task_id} has pictures, which examples of ids and labels cannot hold.")
        better = {leaf.id for leaf in tree.better_leaves}
        for leaf in tree.leaves:
            if not any(node.turn.ids for node in tree.path(leaf)):
                raise ValueError(
                    f"An episode of task {tree.task_id} has no token ids to label, as those of confidential tasks and "
                    "of an OpenAI-compatible server have none. Sample with a local model, or with `eval --vllm`."
                )
            ids = list(chat.prompt(Origin(hint=HIGH if leaf.id in better else LOW).added_to(tree.prompt), tools))
            labels = [-100] * len(ids)
            for node in tree.path(leaf):
                ids += node.turn.ids + node.turn.observation_ids
                labels += node.turn.ids + (-100,) * len(node.turn.observation_ids)
            examples.append({"input_ids": ids, "labels": labels})
    return examples
