"""What a strategy learns during a run, beside the model."""
