"""Rollout trees, forkable environments and the scheduler, for the method of Hu et al. (arXiv 2605.05262, "the paper").

An episode runs from a task's prompt to a leaf. A rollout, or branch, is the part of an episode that was sampled in one
go, from the root or from a fork. "Credit" is another word for advantages. Strategies and records are in folders.
"""

from infotree import moved
from infotree.search.env import TreeSearchEnv
from infotree.search.nodes import Node
from infotree.search.records.tree_files import load_trees, save_trees
from infotree.search.scheduler import TreeSearch
from infotree.search.strategies.budgets import Budget
from infotree.search.strategies.estimators import GroupAdvantage, HierarchicalAdvantage
from infotree.search.strategies.selectors import UUCB
from infotree.search.strategies.state_graph import Frontier, InheritedCredit, UntilSolved
from infotree.search.strategies.strategy import Strategy
from infotree.search.strategies.unbiased import RolloutAdvantage
from infotree.search.tree import Tree

__all__ = [
    "UUCB",
    "Budget",
    "Frontier",
    "GroupAdvantage",
    "HierarchicalAdvantage",
    "InheritedCredit",
    "Node",
    "RolloutAdvantage",
    "Strategy",
    "Tree",
    "TreeSearch",
    "TreeSearchEnv",
    "UntilSolved",
    "load_trees",
    "save_trees",
]

moved.keep_old_names(__name__)
