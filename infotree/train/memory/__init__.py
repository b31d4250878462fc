"""An estimate of the memory that a run needs on each GPU, made before any weights load."""
