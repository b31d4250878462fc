"""Storing trees, and the metrics that are computed from them."""

from infotree import moved

moved.keep_old_names(__name__)
