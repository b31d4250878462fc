"""Graders. A grader that cannot tell raises, and never guesses a reward."""
