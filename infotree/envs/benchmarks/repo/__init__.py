"""`InfoTree/Repo-v0`: fixing a repository, graded by hidden tests in a clean sandbox."""
