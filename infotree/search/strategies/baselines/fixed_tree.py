"""Every node gets the same number of children, level by level (Koh et al. 2024)."""

from collections.abc import Sequence

from infotree.search.nodes import Node
from infotree.search.tree import Tree


def breadth_first(tree: Tree, candidates: Sequence[Node]) -> list[dict[str, float]]:
    """Prefer shallow nodes, and rank a node that is already expanded after all nodes that are not."""
    return [{"depth": -node.depth, "filled": -len(tree.nodes) * (len(node.children) - 1)} for node in candidates]
