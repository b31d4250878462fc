"""`infotree demo`: a whole training run on a CPU, with nothing to download."""
