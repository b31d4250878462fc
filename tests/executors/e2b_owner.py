"""A process that holds a sandbox, a snapshot and a fork at the stand-in, and is then stopped from outside."""

import json
import signal
import sys

from infotree.executors.e2b import E2BExecutor

executor = E2BExecutor(**json.loads(sys.argv[1]))
sandbox = executor.start()
snapshot = sandbox.snapshot()
branch = snapshot.fork()
print("ready", flush=True)
branch.run("python", "import time; time.sleep(0.5)", 60)
signal.pause()
