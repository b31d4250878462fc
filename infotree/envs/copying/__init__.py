"""Copying an environment's state, so that each branch of an episode has its own."""
