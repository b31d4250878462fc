"""What whole machines have in common, whoever hosts them.

`client` runs on the host. The other modules run inside the machine, on the standard library of Python 3.10 or later.
"""
