"""The code that calls or overrides TRL's private methods. Read it first when TRL's pinned version moves.

`packing/head.py`, `packing/layout.py` and `update/micro_batches.py` also rely on TRL's fused head and loss inputs.
`tests/train/trl_seams` tests what it assumes of those parts.
"""
