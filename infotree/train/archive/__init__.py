"""Training with the archive: restarts from kept states, imitation of kept wins, and demonstrations."""
