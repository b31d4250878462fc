"""Adapters for third-party environments, one module for each package. A package is imported only when it is used."""

from infotree.envs.adapters.discrete import DiscreteText
from infotree.envs.adapters.text import TextEnv

__all__ = ["DiscreteText", "TextEnv"]
