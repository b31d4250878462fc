"""Evaluation by independent episodes, which can be stopped and resumed."""

from infotree.evaluation.run import evaluate

__all__ = ["evaluate"]
