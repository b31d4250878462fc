"""Graders. A grader that cannot decide raises an error, and never guesses a reward."""

from infotree import moved

moved.keep_old_names(__name__)
