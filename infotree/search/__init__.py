"""Forkable environments, rollout trees, and the strategies that grow them."""

from infotree.search.advantages import GroupAdvantage, HierarchicalAdvantage
from infotree.search.budgets import Budget
from infotree.search.env import TreeSearchEnv
from infotree.search.records import load_trees, save_trees
from infotree.search.scheduler import TreeSearch
from infotree.search.selectors import UUCB
from infotree.search.strategy import Strategy
from infotree.search.tree import Node, Tree

__all__ = [
    "UUCB",
    "Budget",
    "GroupAdvantage",
    "HierarchicalAdvantage",
    "Node",
    "Strategy",
    "Tree",
    "TreeSearch",
    "TreeSearchEnv",
    "load_trees",
    "save_trees",
]
