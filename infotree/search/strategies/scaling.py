"""One divisor for all advantages of a batch, which follows the size of the rewards as training goes on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from infotree.search.tree import Tree

_DECAY = 0.9  # at each batch, the totals of earlier batches are multiplied by this


@dataclass
class RunningScale:
    """Divides a batch's advantages by the root mean square of those of earlier batches.

    A batch's own spread would shrink exactly the batches that hold a rare large reward, and so favour a frequent small
    one. Only the first batch with any advantage has to use its own.
    """

    state: dict[str, Any] = field(default_factory=lambda: {"squares": 0.0, "leaves": 0.0})

    def apply(self, trees: Sequence[Tree], gather: Callable[[list[Any]], list[Any]] = list) -> None:
        """Scale this process's trees in place. Every process must call this; `gather` joins their lists."""
        leaves = [leaf for tree in trees for leaf in tree.leaves]
        advantages = gather([leaf.advantage for leaf in leaves if leaf.advantage is not None])
        batch = {"squares": math.fsum(each * each for each in advantages), "leaves": len(advantages)}
        if not batch["squares"]:  # batches without a signal must not wear the scale down to 0
            return
        known = self.state if self.state["squares"] else batch
        scale = math.sqrt(known["squares"] / known["leaves"])
        self.state = {name: _DECAY * self.state[name] + batch[name] for name in batch}
        for leaf in leaves:
            leaf.advantage = leaf.advantage and leaf.advantage / scale
            leaf.turn_advantages = tuple(each and each / scale for each in leaf.turn_advantages)
