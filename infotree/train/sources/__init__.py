"""Task sources, which give the trainer its tasks, its agent and its rewards."""
