"""A run's options: the config that a user writes, and the plan that the trainer makes of it."""

from infotree import moved
from infotree.train.config.options import InfoTreeConfig

__all__ = ["InfoTreeConfig"]

moved.keep_old_names(__name__)
