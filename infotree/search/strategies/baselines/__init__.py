"""The methods that InfoTree is compared with, one per module. `docs/baselines.md` lists departures from the papers."""
