"""What the search has found, kept across batches: the states of unsolved tasks, and the best win of solved ones.

It follows Go-Explore (Ecoffet et al. 2021), self-imitation learning (Oh et al. 2018) and SPEAR (arXiv 2509.22601).
"""
