"""The agents that answer an agent program's calls. The program's side is in `envs/programs/`."""
