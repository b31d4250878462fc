"""An agent program as an environment. Each call that it makes to its endpoint is an observation.

`server.py` takes the program's HTTP requests, and `chat_completions.py` and `responses.py` read them into a
`ModelCall`. `run.py` runs the program and holds its calls until they are answered. `env.py` hands them out one at a
time, and `history.py` says which earlier call each continues.
"""
