"""Conversion of trees to model inputs: rows, micro-batches, and attention over shared turns."""

from infotree import moved

moved.keep_old_names(__name__)
