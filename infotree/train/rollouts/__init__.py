"""Growing a step's trees with the present weights, in the trainer's process or on a vLLM server."""
