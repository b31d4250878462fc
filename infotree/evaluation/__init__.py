"""Measuring an agent by independent episodes, explaining its losses, and exporting its wins."""

from infotree.evaluation.explaining.records import Explanation
from infotree.evaluation.explaining.run import explain
from infotree.evaluation.run import evaluate

__all__ = ["Explanation", "evaluate", "explain"]
