"""The policies that sample a model's turns, one module or folder per back end. `agents/policy.py` has the protocol."""
