"""A model's chat format: its chat template, its format for tool calls, and the tokenisation of a conversation."""

from infotree import moved

moved.keep_old_names(__name__)
