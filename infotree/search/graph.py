"""A tree as a graph of states, and the value of each turn in it."""

from collections import defaultdict
from collections.abc import Hashable, Iterable

import numpy as np

from infotree.search.equations import solve
from infotree.search.nodes import Node, Origin
from infotree.search.spread import ROUNDING, centred
from infotree.search.tree import Tree


def states_of(tree: Tree) -> list[int]:
    """Return, for each node, the id of the first node in the same state: with an equal key, or else equal turns."""
    first: dict[Hashable, int] = {}
    states: list[int] = []
    for node in tree.nodes:
        turn = node.turn
        if node.key is not None:
            name: Hashable = node.key
        elif node.parent is None or not (turn.ids or turn.text) or (node.is_leaf and turn.ending != "truncated"):
            name = (node.id,)
        else:
            said = turn.ids, turn.observation_ids, turn.text, turn.observation, turn.pictures
            name = states[node.parent], node.origin.hint if node.origin else "", *said
        states.append(first.setdefault(name, node.id))
    return states


def origins_of(tree: Tree) -> list[Origin]:
    """Return `tree.origin` of every node, without a walk to the root for each."""
    origins = [Origin()]
    for node in tree.nodes[1:]:
        origins.append(origins[node.parent] if node.parent else node.origin or origins[0])
    return origins


def by_group(tree: Tree, nodes: Iterable[Node]) -> defaultdict[int, list[Node]]:
    """Return the nodes, in their order, for each `group` of their origins."""
    origins, groups = origins_of(tree), defaultdict(list)
    for node in nodes:
        groups[origins[node.id].group].append(node)
    return groups


def leaves_below(tree: Tree, node: Node) -> list[Node]:
    """Return the leaves whose episodes pass through a node, in the order of `tree.leaves`."""
    below = [node]
    for each in below:
        below += [tree.nodes[child] for child in each.children]
    return sorted((each for each in below if each.is_leaf), key=lambda leaf: leaf.id)


def step_rewards(tree: Tree) -> tuple[np.ndarray, float]:
    """Return each node's own reward, and the floor, which is subtracted from a final reward before discounting.

    A discount shrinks a late loss of -1, and so would pay for stalling. Minus the floor, the worst ending is worth 0.
    If all endings are equal wins, they are worth 1, so that sooner is still better.
    """
    totals = np.array([node.turn.reward for node in tree.nodes], float)
    rewards = totals - totals[[node.parent or 0 for node in tree.nodes]]
    last = [float(rewards[leaf.id]) for leaf in tree.leaves]
    all_win = not any(centred(last)) and all(leaf.turn.is_win for leaf in tree.leaves)
    return rewards, min(last) - all_win


def discount_after(node: Node, discount: float) -> float:
    """Return the discount that follows a node. A turn is discounted once, however many segments it is cut into."""
    return 1.0 if node.turn.cut else discount


def discounted_returns(tree: Tree, discount: float) -> list[list[float]]:
    """Return, for each leaf and each turn of its path, the discounted reward from that turn on."""
    rewards, floor = step_rewards(tree)
    returns = []
    for leaf in tree.leaves:
        backwards = [float(rewards[leaf.id] - floor)]
        for node in tree.path(leaf)[-2::-1]:
            backwards.append(float(rewards[node.id]) + discount_after(node, discount) * backwards[-1])
        returns.append(backwards[::-1])
    return returns


def turn_values(tree: Tree, states: list[int], discount: float) -> np.ndarray:
    """Return each node's q: its turn's reward plus the discounted value of the state that the turn reached.

    A state's value is the mean q of the turns that were sampled from it. An episode that the environment cut off takes
    the value of the state where it stopped, if that is known. If it was paid more than the worst ending, it keeps
    whichever is higher.
    """
    rewards, floor = step_rewards(tree)
    turns = tree.nodes[1:]
    names, source, counts = np.unique([states[n.parent or 0] for n in turns], return_inverse=True, return_counts=True)
    places = dict(zip(names.tolist(), range(len(names)), strict=True))
    target = np.array([places.get(states[node.id], -1) for node in turns])
    goes_on = np.array([not node.is_leaf for node in turns])
    # Without a discount, a loop of truncated episodes would have an undefined or infinite value.
    may_go_on = np.array([node.turn.ending == "truncated" and discount < 1 for node in turns]) & (target >= 0)
    # A truncated turn's reward is clipped to the range of ordinary steps, or a loop would collect it repeatedly.
    is_step = np.array([not node.turn.cut for node in turns])
    steps = rewards[1:][goes_on & is_step] if (goes_on & is_step).any() else np.zeros(1)
    own, ending = rewards[1:].clip(steps.min(), steps.max()) * is_step, rewards[1:] - floor
    discounts = np.array([discount_after(node, discount) for node in turns])
    goes_on |= may_go_on & (ending <= ROUNDING)
    while True:
        totals = np.bincount(source, np.where(goes_on, own, ending))
        values = solve(counts, source[goes_on], target[goes_on], discounts[goes_on], totals)
        onward = own + discounts * values[target]
        if not (better := may_go_on & ~goes_on & (onward > ending + 1e-12)).any():
            return np.concatenate([[values[0]], np.where(goes_on, onward, ending)])
        goes_on |= better
