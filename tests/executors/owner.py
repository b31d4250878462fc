"""A program that owns sandboxes, one of them busy, and waits to be ended. Its argument names the executor."""

import sys

from infotree.executors import get_executor

executor = type(get_executor(sys.argv[1]))(preload=())
sandbox = executor.start()
sandbox.write_file("a", b"1")
snapshot = sandbox.snapshot()
branches = [snapshot.fork() for _ in range(3)]
branches[1].run("bash", "setsid sleep 600 & while :; do sleep 600; done", 600)
