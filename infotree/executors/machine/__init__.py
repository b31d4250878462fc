"""The code that whole machines share, whether Docker or E2B hosts them.

`client` runs on the host. The other modules run inside the machine, on the standard library of Python 3.10 or later.
"""
