"""Checkpoints, and what an earlier run left in the output folder."""
